//! Pages kept on a Valkey or Redis server or cluster, a key for each.

mod address;
mod cluster;
mod connection;
mod failure;
mod history;
mod keys;
mod link;
mod links;
mod node;
mod renewal;
mod stream;
mod tls;
mod tunnel;

use std::process;
use std::sync::Arc;

use redis::{Cmd, Value};

pub(crate) use address::Address;
use history::History;
use keys::Keys;
use link::{Link, Request};
use links::Links;

use crate::{PAGE_SIZE, PageBytes, Store, StoreError};

/// A store, or one of its siblings.
pub(crate) struct ValkeyStore(Arc<Shared>);

/// Its drop deletes the keys.
struct Shared {
    name: String,
    links: Links,
    keys: Arc<Keys>,
    at_start: Option<History>,
    /// The process whose keys these are. A forked child's copy must not delete them.
    owner: u32,
}

fn command(name: &str, key: &str) -> Cmd {
    let mut command = redis::cmd(name);
    command.arg(key);
    command
}

impl ValkeyStore {
    pub(crate) fn open(address: &Address) -> Result<Self, StoreError> {
        let mut link = Link::open(address.with_environment())?;
        let keys = Keys::new().map_err(|error| link.error(format!("no random key: {error}")))?;

        // The commands that every run needs are tried now, while nothing is at stake.
        let key = keys.probe();
        let expiry = address.expiry.as_millis() as u64;
        link.insist(&key, command("SET", &key).arg("").arg("PX").arg(expiry))?;
        link.insist(&key, &command("GET", &key))?;
        link.insist(&key, command("PEXPIRE", &key).arg(expiry))?;
        link.insist(&key, &command("UNLINK", &key))?;

        let keys = Arc::new(keys);
        let kept = renewal::keep(&keys, link.sibling());
        kept.map_err(|error| link.error(format!("cannot renew its keys: {error}")))?;
        let at_start = History::ask(&mut link);
        Ok(Self(Arc::new(Shared {
            name: link.address.to_string(),
            links: Links::new(link, key),
            keys,
            at_start,
            owner: process::id(),
        })))
    }
}

impl Shared {
    /// Copies the page out of a reply to `GET`.
    fn unpack(
        &self,
        link: &mut Link,
        reply: Value,
        page: &mut PageBytes,
    ) -> Result<(), StoreError> {
        let cause = match reply {
            Value::BulkString(bytes) if bytes.len() == PAGE_SIZE => {
                page.copy_from_slice(&bytes);
                return Ok(());
            }
            Value::Nil => {
                let now = History::ask(link);
                let cause = History::cause_of_loss(self.at_start.as_ref(), now.as_ref());
                format!("a page is gone: {cause}")
            }
            _ => "a page is damaged: its key no longer holds 4096 bytes".into(),
        };
        Err(link.error(cause))
    }
}

// There is no `discard`. The slot's next write replaces its key, and a deletion that arrived late
// could take that page.
impl Store for ValkeyStore {
    fn name(&self) -> String {
        self.0.name.clone()
    }

    fn is_slow(&self) -> bool {
        true
    }

    fn sibling(&self) -> Option<Box<dyn Store>> {
        Some(Box::new(Self(Arc::clone(&self.0))))
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        self.write_many(&[(slot, page)])
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        let (mut link, key) = (self.0.links.borrow(), self.0.keys.name(slot));
        let reply = link.insist(&key, &command("GET", &key))?;
        self.0.unpack(&mut link, reply, page)
    }

    fn write_many(&mut self, pages: &[(u32, &PageBytes)]) -> Result<(), StoreError> {
        let (mut link, keys) = (self.0.links.borrow(), &self.0.keys);
        let expiry = link.address.expiry.as_millis() as u64;
        let set = |&(slot, page): &(u32, &PageBytes)| {
            let key = keys.claim(slot);
            let mut command = Cmd::with_capacity(5, key.len() + PAGE_SIZE + 32);
            command.arg("SET").arg(&key).arg(&page[..]);
            command.arg("PX").arg(expiry);
            Request { key, command }
        };
        let failures = link.failures();
        let outcome = match &pages.iter().map(set).collect::<Vec<_>>()[..] {
            [only] => link.insist(&only.key, &only.command).map(drop),
            requests => link.insist_on_all(requests).map(drop),
        };
        if link.failures() != failures {
            pages.iter().for_each(|&(slot, _)| keys.doubt(slot));
        }
        outcome
    }

    fn read_many(&mut self, pages: &mut [(u32, &mut PageBytes)]) -> Result<(), StoreError> {
        let keys = pages.iter().map(|it| self.0.keys.name(it.0)).collect();
        let mut link = self.0.links.borrow();
        let replies = link.insist_on_each(keys, |key| command("GET", key))?;
        (replies.into_iter().zip(pages))
            .try_for_each(|(reply, (_, page))| self.0.unpack(&mut link, reply, page))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // A server that has been given up on is not waited for again. Expiry covers what stays.
        if self.owner == process::id() && self.links.is_up() {
            let (mut link, unlink) = (self.links.borrow(), |key: &str| command("UNLINK", key));
            let _ = self
                .keys
                .all()
                .try_for_each(|group| link.insist_on_each(group, unlink).map(drop));
        }
    }
}
