//! A connection to a server or its cluster, which mends itself for a bounded time.

use std::thread;
use std::time::{Duration, Instant};

use redis::cluster::ClusterClient;
use redis::io::tcp::TcpSettings;
use redis::{
    Client, ConnectionAddr, ConnectionInfo, ConnectionLike, ErrorKind, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, RedisResult, ServerErrorKind,
};

use super::address::{Address, PASSWORD_VARIABLE};
use crate::StoreError;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Enough for the cluster client to follow a MOVED and then an ASK.
const REDIRECTS: u32 = 2;

type Connection = Box<dyn ConnectionLike + Send>;

pub(super) struct Link {
    pub address: Address,
    /// A cluster's nodes, any of which can lead back to it. Empty for a lone server.
    nodes: Vec<(String, u16)>,
    connection: Option<Connection>,
}

impl Link {
    /// Connects on first use.
    pub fn new(address: Address) -> Self {
        Self {
            address,
            nodes: Vec::new(),
            connection: None,
        }
    }

    /// A second link to the same servers.
    pub fn sibling(&self) -> Self {
        Self {
            nodes: self.nodes.clone(),
            ..Self::new(self.address.clone())
        }
    }

    /// Whether the last request got an answer, if only a refusal.
    pub fn is_up(&self) -> bool {
        self.connection.is_some()
    }

    /// Half the time-out, which leaves time to try a new connection after a silent one.
    fn patience(&self) -> Duration {
        self.address.timeout / 2
    }

    fn node(&self, host: &str, port: u16) -> RedisResult<ConnectionInfo> {
        let mut login = RedisConnectionInfo::default().set_db(self.address.database.into());
        if let Some(user) = &self.address.user {
            login = login.set_username(user);
        }
        if let Some(password) = self.address.password() {
            login = login.set_password(password);
        }
        let node = ConnectionAddr::Tcp(host.to_owned(), port).into_connection_info()?;
        Ok(node
            .set_redis_settings(login.set_skip_set_lib_name())
            .set_tcp_settings(no_delay()))
    }

    fn connect(&mut self) -> RedisResult<Connection> {
        if self.nodes.is_empty() {
            let Address { host, port, .. } = &self.address;
            let client = Client::open(self.node(host, *port)?)?;
            let mut connection = client.get_connection_with_timeout(self.patience())?;
            connection.set_read_timeout(Some(self.patience()))?;
            connection.set_write_timeout(Some(self.patience()))?;
            match redis::cmd("CLUSTER")
                .arg("NODES")
                .query::<String>(&mut connection)
            {
                Ok(listing) => self.nodes = nodes_in(&listing, host, *port),
                // A lone server refuses the command.
                Err(error) if !is_passing(&error) => return Ok(Box::new(connection)),
                Err(error) => return Err(error),
            }
        }
        let nodes = self.nodes.iter().map(|(host, port)| self.node(host, *port));
        let each_try = self.patience() / 2;
        let client = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
            .connection_timeout(each_try)
            .response_timeout(each_try)
            .retries(REDIRECTS)
            .min_retry_wait(1)
            .max_retry_wait(50)
            .tcp_settings(no_delay())
            .build()?;
        let connection = client.get_connection()?;
        connection.set_write_timeout(Some(each_try))?;
        Ok(Box::new(connection))
    }

    /// Makes a request once.
    pub fn attempt<T>(
        &mut self,
        request: impl FnOnce(&mut dyn ConnectionLike) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        let outcome = request(&mut *connection);
        // A late reply on a kept connection could be taken for the next request's.
        if !outcome.as_ref().is_err_and(is_passing) {
            self.connection = Some(connection);
        }
        outcome
    }

    /// Makes a request until it is answered or the time-out is spent. It must be repeatable.
    pub fn insist<T>(
        &mut self,
        mut request: impl FnMut(&mut dyn ConnectionLike) -> RedisResult<T>,
    ) -> Result<T, StoreError> {
        let (mut spent, mut pause) = (Duration::ZERO, FIRST_PAUSE);
        loop {
            let began = Instant::now();
            let error = match self.attempt(&mut request) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            // Capped, so that time in which this process was stopped is not held against the
            // server.
            spent += began.elapsed().min(self.patience()) + pause;
            if !is_passing(&error) {
                return Err(self.failure(self.explain(&error)));
            }
            if spent >= self.address.timeout {
                let (cause, seconds) = (self.explain(&error), self.address.timeout.as_secs_f64());
                return Err(self.failure(format!(
                    "{cause}; gave up after {seconds} s\n  \
                     to wait longer, add `?timeout=SECONDS` to the store's name"
                )));
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    pub fn failure(&self, cause: String) -> StoreError {
        StoreError::of(&self.address.to_string(), cause)
    }

    pub fn explain(&self, error: &RedisError) -> String {
        // A server may quote a command that it does not know, and AUTH is one.
        let mut text = error.to_string();
        if let Some(password) = self.address.password() {
            text = text.replace(password, "***");
        }
        let text = text.escape_debug().to_string().replace("\\'", "'");
        match (error.kind(), error.code()) {
            (ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
                "the server refused the user name or password".into()
            }
            (_, Some("NOAUTH")) => {
                format!("the server wants a password\n  set {PASSWORD_VARIABLE}")
            }
            (_, Some("OOM")) => {
                "the server is out of memory\n  raise its `maxmemory`, or use a cluster".into()
            }
            (_, Some("NOPERM")) => format!(
                "the server refused: {text}\n  the user needs SET, GET, PEXPIRE and UNLINK on pagewarden:*"
            ),
            (ErrorKind::Parse, _) => "the reply is not a Valkey or Redis server's".into(),
            _ if error.is_timeout() => "the server does not answer".into(),
            (ErrorKind::Io | ErrorKind::ClusterConnectionNotFound, _) => {
                format!("cannot reach the server: {text}")
            }
            _ => format!("the server refused: {text}"),
        }
    }
}

fn no_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// Whether a new connection, a little later, may fare better.
fn is_passing(error: &RedisError) -> bool {
    use ServerErrorKind::{Ask, BusyLoading, ClusterDown, MasterDown, Moved, ReadOnly, TryAgain};
    matches!(
        error.kind(),
        ErrorKind::Io
            | ErrorKind::Parse
            | ErrorKind::ClusterConnectionNotFound
            | ErrorKind::Server(
                Ask | BusyLoading | ClusterDown | MasterDown | Moved | ReadOnly | TryAgain
            )
    ) || error.code() == Some("BUSY")
}

/// The given node, then the others that `CLUSTER NODES` lists as `ID HOST:PORT@BUS FLAGS ...`.
fn nodes_in(listing: &str, host: &str, port: u16) -> Vec<(String, u16)> {
    let others = listing
        .lines()
        .filter(|line| !line.contains("myself"))
        .filter_map(|line| {
            let (address, _bus) = line.split(' ').nth(1)?.split_once('@')?;
            let (host, port) = address
                .rsplit_once(':')
                .filter(|(host, _)| !host.is_empty())?;
            Some((host.to_owned(), port.parse().ok()?))
        });
    std::iter::once((host.to_owned(), port))
        .chain(others)
        .collect()
}
