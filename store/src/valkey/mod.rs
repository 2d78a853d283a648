//! Pages kept on a Valkey or Redis server or cluster, a key for each.

mod address;
mod cluster;
mod connection;
mod failure;
mod history;
mod keys;
mod link;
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
use link::Link;

use crate::{PAGE_SIZE, PageBytes, Store, StoreError};

pub(crate) struct ValkeyStore {
    link: Link,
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
        Ok(Self {
            link,
            keys,
            at_start,
            owner: process::id(),
        })
    }
}

impl Store for ValkeyStore {
    fn name(&self) -> String {
        self.link.address.to_string()
    }

    fn is_slow(&self) -> bool {
        true
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        let key = self.keys.claim(slot);
        let mut set = command("SET", &key);
        set.arg(&page[..])
            .arg("PX")
            .arg(self.link.address.expiry.as_millis() as u64);
        let failures = self.link.failures();
        let outcome = self.link.insist(&key, &set);
        if self.link.failures() != failures {
            self.keys.doubt(slot);
        }
        outcome.map(drop)
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        let key = self.keys.name(slot);
        let cause = match self.link.insist(&key, &command("GET", &key))? {
            Value::BulkString(bytes) if bytes.len() == PAGE_SIZE => {
                page.copy_from_slice(&bytes);
                return Ok(());
            }
            Value::Nil => {
                let now = History::ask(&mut self.link);
                let cause = History::cause_of_loss(self.at_start.as_ref(), now.as_ref());
                format!("a page is gone: {cause}")
            }
            _ => "a page is damaged: its key no longer holds 4096 bytes".into(),
        };
        Err(self.link.error(cause))
    }
}

impl Drop for ValkeyStore {
    fn drop(&mut self) {
        // A server that has been given up on is not waited for again. Expiry covers what stays.
        if self.owner == process::id() && self.link.is_up() {
            let unlink = |key: &str| command("UNLINK", key);
            let _ = self
                .keys
                .all()
                .try_for_each(|group| self.link.insist_on_each(&group, unlink));
        }
    }
}
