//! One logged-in connection to one node. It never sends a request twice.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Parser, ServerError, Value};
use rustls::ClientConfig;

use super::address::Address;
use super::failure::Failure;
use super::node::Node;
use super::stream::{self, Stream};

pub(super) struct Connection {
    pub peer: SocketAddr,
    stream: Box<dyn Stream>,
    parser: Parser,
    /// Replies that are still to come.
    owed: usize,
}

/// Keeps the error of a read, which the parser hands on only as text.
struct Reader<'a> {
    stream: &'a mut dyn Stream,
    error: Option<io::Error>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let error = loop {
            match self.stream.read(buffer) {
                Ok(0) => break ErrorKind::UnexpectedEof.into(),
                Ok(count) => return Ok(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => break error,
            }
        };
        Err(self.error.insert(error).kind().into())
    }
}

impl Connection {
    pub fn open(
        node: &Node,
        address: &Address,
        tls: Option<&Arc<ClientConfig>>,
        patience: Duration,
    ) -> Result<Self, Failure> {
        let (stream, peer) = stream::open(node, tls, patience)?;
        let mut connection = Self {
            peer,
            stream,
            parser: Parser::new(),
            owed: 0,
        };
        connection.log_in(address)?;
        if address.database != 0 {
            let reply = connection.ask(&[redis::cmd("SELECT").arg(address.database)])?;
            reply.map_err(|refusal| Failure::refused(&refusal, address))?;
        }
        Ok(connection)
    }

    fn log_in(&mut self, address: &Address) -> Result<(), Failure> {
        let (user, password) = (address.user.as_deref(), address.password());
        if user.is_none() && password.is_none() {
            return Ok(());
        }
        // A user without a password logs in with any, such as the empty one.
        let mut reply = self.ask(&[redis::cmd("AUTH").arg(user).arg(password.unwrap_or(""))])?;
        let has_no_users = |refusal: &ServerError| {
            let text = refusal.details().unwrap_or("");
            text.starts_with("wrong number of arguments")
        };
        if password.is_some() && reply.as_ref().is_err_and(has_no_users) {
            reply = self.ask(&[redis::cmd("AUTH").arg(password)])?;
        }
        reply.map_err(|refusal| Failure::refused_login(&refusal, address))?;
        Ok(())
    }

    /// Whether the next reply will be to the next request.
    pub fn is_in_step(&self) -> bool {
        self.owed == 0
    }

    fn send(&mut self, requests: &[&Cmd]) -> Result<(), Failure> {
        let mut bytes = Vec::new();
        for request in requests {
            request.write_packed_command(&mut bytes);
        }
        self.owed += requests.len();
        let sent = self
            .stream
            .write_all(&bytes)
            .and_then(|()| self.stream.flush());
        sent.map_err(|error| Failure::broken(&error))
    }

    /// Sends requests together, and appends each reply or refusal that comes.
    pub fn ask_each(&mut self, requests: &[&Cmd], replies: &mut Vec<Value>) -> Result<(), Failure> {
        self.send(requests)?;
        while self.owed > 0 {
            replies.push(self.receive()?);
        }
        Ok(())
    }

    /// Sends requests together. The answer is the first refusal, or else the last reply.
    pub fn ask(&mut self, requests: &[&Cmd]) -> Result<Result<Value, ServerError>, Failure> {
        self.send(requests)?;
        let mut answer = Ok(Value::Nil);
        while self.owed > 0 {
            answer = match (answer, self.receive()) {
                (Ok(_), Ok(Value::ServerError(refusal))) | (Err(refusal), Ok(_)) => Err(refusal),
                (Ok(_), Ok(reply)) => Ok(reply),
                (Ok(_), Err(failure)) => return Err(failure),
                (Err(refusal), Err(_)) => return Ok(Err(refusal)),
            };
        }
        Ok(answer)
    }

    fn receive(&mut self) -> Result<Value, Failure> {
        let mut reader = Reader {
            stream: &mut *self.stream,
            error: None,
        };
        let reply = self.parser.parse_value(&mut reader);
        let reply = reply.map_err(|_| match &reader.error {
            Some(error) => Failure::broken(error),
            None => Failure::garbled(),
        })?;
        self.owed -= 1;
        Ok(reply)
    }
}
