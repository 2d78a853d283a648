//! A proxy on loopback that makes a server's replies late, or keeps one back.
#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

/// A page that is filled with this byte can be kept back.
pub const MARK: u8 = 0xc7;

#[derive(Clone, Copy, Default, PartialEq)]
enum Gate {
    #[default]
    Open,
    Armed,
    Holding,
}

#[derive(Default)]
struct State {
    delay: Duration,
    gate: Mutex<Gate>,
    opened: Condvar,
    round_trips: AtomicU64,
    is_closed: AtomicBool,
}

pub struct Latency {
    port: u16,
    state: Arc<State>,
}

/// A page may come in pieces, so a quarter of one will do.
fn has_marked_page(bytes: &[u8]) -> bool {
    let mut runs = bytes.split(|&byte| byte != MARK);
    runs.any(|run| run.len() >= 1024)
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, before: impl Fn(&[u8])) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 18];
    to.set_nodelay(true)?;
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        before(&buffer[..count]);
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both)
}

fn relay(client: &TcpStream, server: &TcpStream, state: &State) {
    let was_asked = AtomicBool::new(false);
    let on_reply = |bytes: &[u8]| {
        // The rest of a long reply follows at once, as it would over a long wire.
        if was_asked.swap(false, SeqCst) {
            state.round_trips.fetch_add(1, SeqCst);
            thread::sleep(state.delay);
        }
        let mut gate = state.gate.lock().unwrap();
        if *gate == Gate::Armed && has_marked_page(bytes) {
            *gate = Gate::Holding;
            drop(state.opened.wait_while(gate, |it| *it == Gate::Holding));
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| pass(client, server, |_| was_asked.store(true, SeqCst)));
        let _ = pass(server, client, on_reply);
    });
}

impl Latency {
    /// Each round trip to the server at `port` takes `delay` longer.
    pub fn before(port: u16, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            state: Arc::new(State {
                delay,
                ..State::default()
            }),
        };
        let state = Arc::clone(&proxy.state);
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !state.is_closed.load(SeqCst)) {
                let (state, server) = (Arc::clone(&state), TcpStream::connect(("127.0.0.1", port)));
                thread::spawn(move || server.map(|server| relay(&client, &server, &state)));
            }
        });
        proxy
    }

    pub fn url(&self, options: &str) -> String {
        format!("valkey://127.0.0.1:{}{options}", self.port)
    }

    pub fn round_trips(&self) -> u64 {
        self.state.round_trips.load(SeqCst)
    }

    /// Keeps back the next reply that has a page of [`MARK`], until [`Self::release`].
    pub fn hold_marked_page(&self) {
        *self.state.gate.lock().unwrap() = Gate::Armed;
    }

    pub fn is_holding(&self) -> bool {
        *self.state.gate.lock().unwrap() == Gate::Holding
    }

    pub fn release(&self) {
        *self.state.gate.lock().unwrap() = Gate::Open;
        self.state.opened.notify_all();
    }
}

impl Drop for Latency {
    fn drop(&mut self) {
        self.release();
        self.state.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
