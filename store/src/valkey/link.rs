//! The connections to a server or its cluster, which mend themselves for a bounded time.
//!
//! The `redis` crate's cluster client would not do here. It sends requests again unasked, logs in
//! at any address that a node names, and drops the reason why a node could not be used.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use redis::{Cmd, ServerError, Value};
use rustls::ClientConfig;

use super::address::Address;
use super::cluster::Cluster;
use super::connection::Connection;
use super::failure::Failure;
use super::node::Node;
use super::tls::TlsFiles;
use super::tunnel;
use crate::StoreError;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Enough to follow a MOVED and then an ASK.
const REDIRECTS: u32 = 2;

#[derive(Clone)]
enum Servers {
    Lone,
    /// A node of a cluster behind a tunnel. No other node may be contacted.
    Tunnelled,
    Cluster(Cluster),
}

/// A command, with the key that decides its node.
pub(super) struct Request {
    pub key: String,
    pub command: Cmd,
}

pub(super) struct Link {
    pub address: Address,
    tls: Option<Arc<ClientConfig>>,
    servers: Servers,
    connections: HashMap<Node, Connection>,
    is_up: bool,
    failures: u64,
}

impl Link {
    /// Connects, once, to every node that will hold pages.
    pub fn open(address: Address) -> Result<Self, StoreError> {
        let tls = address.tls.as_ref().map(TlsFiles::load).transpose();
        let mut link = Self {
            tls: tls.map_err(|cause| StoreError::of(&address.to_string(), cause))?,
            address,
            servers: Servers::Lone,
            connections: HashMap::new(),
            is_up: true,
            failures: 0,
        };
        match link.explore() {
            Ok(()) => Ok(link),
            Err(failure) if link.tls.is_some() => Err(link.report(failure)),
            Err(failure) => Err(link.report(failure.perhaps_for_lack_of_tls())),
        }
    }

    /// A second link to the same servers. It connects on first use.
    pub fn sibling(&self) -> Self {
        Self {
            address: self.address.clone(),
            tls: self.tls.clone(),
            servers: self.servers.clone(),
            connections: HashMap::new(),
            is_up: true,
            failures: 0,
        }
    }

    /// Whether the last request got an answer, if only a refusal.
    pub fn is_up(&self) -> bool {
        self.is_up
    }

    /// How many tries have failed. The request of each may still be on its way to a server.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    pub fn error(&self, cause: String) -> StoreError {
        StoreError::of(&self.address.to_string(), cause)
    }

    fn report(&self, failure: Failure) -> StoreError {
        self.error(match failure.remedy {
            Some(remedy) => format!("{}\n  {remedy}", failure.cause),
            None => failure.cause,
        })
    }

    /// A part of the time-out, which leaves time to try a new connection after a silent one. A
    /// try in a cluster may wait twice: for the list of nodes, and for the request.
    fn patience(&self) -> Duration {
        match self.servers {
            Servers::Cluster(_) => self.address.timeout / 4,
            _ => self.address.timeout / 2,
        }
    }

    fn explore(&mut self) -> Result<(), Failure> {
        let entry = self.address.entry.clone();
        let mut connection = self.connect(&entry)?;
        let listing = self.list_nodes(&mut connection)?;
        let must_stay_inside = self.tls.is_none() && !self.address.is_direct;
        match listing {
            None => {}
            Some(listing) if must_stay_inside && tunnel::is_tunnel(connection.peer, &listing) => {
                if tunnel::others_have_slots(&listing) {
                    return Err(Failure::around_tunnel());
                }
                self.servers = Servers::Tunnelled;
            }
            Some(_) => {
                // A cluster's connections are less patient than this one.
                drop(connection);
                self.servers = Servers::Cluster(Cluster::around(entry));
                self.refresh()?;
                return self
                    .primaries()
                    .iter()
                    .try_for_each(|node| self.greet(node));
            }
        }
        self.connections.insert(entry, connection);
        Ok(())
    }

    /// The reply to `CLUSTER NODES`, or `None` from a lone server.
    fn list_nodes(&self, connection: &mut Connection) -> Result<Option<String>, Failure> {
        let request = redis::cmd("CLUSTER").arg("NODES").take();
        let refusal = match connection.ask(&[&request])? {
            Ok(listing) => return Ok(redis::from_redis_value(listing).ok()),
            Err(refusal) => refusal,
        };
        let failure = Failure::refused(&refusal, &self.address);
        // A server that only lacks the command refuses it again. One that turns us away hangs up.
        if failure.is_passing || refusal.code() == "NOAUTH" || connection.ask(&[&request]).is_err()
        {
            return Err(failure);
        }
        Ok(None)
    }

    /// Finds out now whether a node of a cluster can be used.
    fn greet(&mut self, node: &Node) -> Result<(), Failure> {
        self.ask(node, &[redis::cmd("CLUSTER").arg("SLOTS")])
            .map(drop)
    }

    fn connect(&self, node: &Node) -> Result<Connection, Failure> {
        Connection::open(node, &self.address, self.tls.as_ref(), self.patience())
    }

    fn primaries(&self) -> Vec<Node> {
        match &self.servers {
            Servers::Cluster(cluster) => cluster.primaries(),
            _ => vec![self.address.entry.clone()],
        }
    }

    fn owner(&self, key: &str) -> Node {
        match &self.servers {
            Servers::Cluster(cluster) => cluster.owner(key).clone(),
            _ => self.address.entry.clone(),
        }
    }

    /// Asks one node where a cluster's keys are, if that is in doubt.
    fn refresh(&mut self) -> Result<(), Failure> {
        let guide = match &self.servers {
            Servers::Cluster(cluster) if cluster.is_stale => cluster.guide().clone(),
            _ => return Ok(()),
        };
        let reply = self.ask(&guide, &[redis::cmd("CLUSTER").arg("SLOTS")])?;
        if let Servers::Cluster(cluster) = &mut self.servers {
            cluster.learn(&guide, &reply);
        }
        Ok(())
    }

    /// Notes that `node` has failed.
    fn blame(&mut self, node: &Node, failure: Failure) -> Failure {
        self.failures += 1;
        if failure.is_passing {
            self.connections.remove(node);
        }
        let Servers::Cluster(cluster) = &mut self.servers else {
            return failure;
        };
        cluster.doubt(node);
        failure.at(node)
    }

    /// Runs `talk` on the connection to `node`, which is made if need be.
    fn with_connection<T>(
        &mut self,
        node: &Node,
        talk: impl FnOnce(&mut Connection) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        // A late reply on a kept connection could be taken for the next request's.
        let kept = self.connections.get_mut(node).filter(|it| it.is_in_step());
        let answer = match kept {
            Some(connection) => talk(connection),
            None => self.connect(node).and_then(|connection| {
                let place = self.connections.entry(node.clone());
                talk(place.insert_entry(connection).get_mut())
            }),
        };
        answer.map_err(|failure| self.blame(node, failure))
    }

    fn exchange(
        &mut self,
        node: &Node,
        requests: &[&Cmd],
    ) -> Result<Result<Value, ServerError>, Failure> {
        self.with_connection(node, |connection| connection.ask(requests))
    }

    /// Sends requests to one node, once. A redirect is a failure.
    fn ask(&mut self, node: &Node, requests: &[&Cmd]) -> Result<Value, Failure> {
        let answer = self.exchange(node, requests)?;
        answer.map_err(|refusal| self.blame(node, Failure::refused(&refusal, &self.address)))
    }

    /// Sends a request to the node that has `key`, once.
    fn attempt(&mut self, key: &str, request: &Cmd) -> Result<Value, Failure> {
        // What was known before may still hold, and the next try asks another node.
        let _ = self.refresh();
        let (mut node, mut is_asking) = (self.owner(key), false);
        for _ in 0..=REDIRECTS {
            let answer = if is_asking {
                self.exchange(&node, &[&redis::cmd("ASKING"), request])?
            } else {
                self.exchange(&node, &[request])?
            };
            let refusal = match answer {
                Ok(reply) => return Ok(reply),
                Err(refusal) => refusal,
            };
            let Some(target) = redirect(&node, &refusal) else {
                return Err(self.blame(&node, Failure::refused(&refusal, &self.address)));
            };
            (node, is_asking) = (target, refusal.code() == "ASK");
            match &mut self.servers {
                Servers::Lone => return Err(Failure::unlisted_cluster()),
                Servers::Tunnelled => return Err(Failure::around_tunnel()),
                Servers::Cluster(cluster) if !is_asking => cluster.prefer(&node),
                Servers::Cluster(_) => {}
            }
        }
        Err(Failure::passing(
            "the cluster's nodes do not agree on which has a key",
        ))
    }

    /// Sends each request that has no reply yet, once, in one round trip for each node.
    fn attempt_each(
        &mut self,
        requests: &[Request],
        replies: &mut [Option<Value>],
    ) -> Result<(), Failure> {
        let _ = self.refresh();
        let mut shares: HashMap<Node, Vec<usize>> = HashMap::new();
        for index in (0..requests.len()).filter(|&index| replies[index].is_none()) {
            let node = self.owner(&requests[index].key);
            shares.entry(node).or_default().push(index);
        }
        for (node, share) in shares {
            let batch: Vec<&Cmd> = share.iter().map(|&it| &requests[it].command).collect();
            let mut answers = Vec::with_capacity(share.len());
            let sent = self.with_connection(&node, |it| it.ask_each(&batch, &mut answers));
            let mut refused = None;
            for (&index, answer) in share.iter().zip(answers) {
                match answer {
                    Value::ServerError(refusal) if redirect(&node, &refusal).is_some() => {}
                    Value::ServerError(refusal) => _ = refused.get_or_insert(refusal),
                    reply => replies[index] = Some(reply),
                }
            }
            // A server that has hung up may have said why.
            if let Some(refusal) = refused {
                return Err(self.blame(&node, Failure::refused(&refusal, &self.address)));
            }
            sent?;
        }
        // Those that are left were redirected.
        for (request, reply) in requests.iter().zip(replies).filter(|it| it.1.is_none()) {
            *reply = Some(self.attempt(&request.key, &request.command)?);
        }
        Ok(())
    }

    /// Makes a request about `key` until it is answered or the time-out is spent. Each try that
    /// fails may still take effect at any later time.
    pub fn insist(&mut self, key: &str, request: &Cmd) -> Result<Value, StoreError> {
        self.keep_trying(|link| link.attempt(key, request))
    }

    /// As [`Self::insist`], for many requests, which share their round trips and the time-out.
    pub fn insist_on_all(&mut self, requests: &[Request]) -> Result<Vec<Value>, StoreError> {
        let mut replies = vec![None; requests.len()];
        self.keep_trying(|link| link.attempt_each(requests, &mut replies))?;
        Ok(replies.into_iter().flatten().collect())
    }

    fn keep_trying<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        let (mut spent, mut pause) = (Duration::ZERO, FIRST_PAUSE);
        loop {
            let began = Instant::now();
            let outcome = attempt(self);
            self.is_up = !outcome.as_ref().is_err_and(|failure| failure.is_passing);
            let failure = match outcome {
                Ok(reply) => return Ok(reply),
                Err(failure) if failure.is_passing => failure,
                Err(failure) => return Err(self.report(failure)),
            };
            // Capped, so that time in which this process was stopped is not held against the
            // server.
            spent += began.elapsed().min(self.address.timeout / 2) + pause;
            if spent >= self.address.timeout {
                return Err(self.report(failure.for_too_long(&self.address)));
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// As [`Self::insist_on_all`], with a request for each key.
    pub fn insist_on_each(
        &mut self,
        keys: Vec<String>,
        command: impl Fn(&str) -> Cmd,
    ) -> Result<Vec<Value>, StoreError> {
        let request = |key: String| Request {
            command: command(&key),
            key,
        };
        self.insist_on_all(&keys.into_iter().map(request).collect::<Vec<_>>())
    }

    /// Whether every node that has pages takes a connection now. `probe` is a key of ours.
    pub fn connects(&mut self, probe: &str) -> bool {
        let greeted = self.refresh().and_then(|()| match self.servers {
            Servers::Cluster(_) => (self.primaries().iter()).try_for_each(|it| self.greet(it)),
            _ => self.attempt(probe, redis::cmd("GET").arg(probe)).map(drop),
        });
        greeted.is_ok()
    }

    /// The reply of the server, or of each primary of a cluster, after one try.
    pub fn ask_all(&mut self, request: &Cmd) -> Option<Vec<Value>> {
        let nodes = self.primaries();
        nodes
            .iter()
            .map(|node| self.ask(node, &[request]).ok())
            .collect()
    }
}

/// Where `MOVED SLOT HOST:PORT` or `ASK SLOT HOST:PORT` from `node` points.
fn redirect(node: &Node, refusal: &ServerError) -> Option<Node> {
    let (_slot, target) = refusal.details()?.split_once(' ')?;
    matches!(refusal.code(), "MOVED" | "ASK").then(|| node.peer_at(target))?
}
