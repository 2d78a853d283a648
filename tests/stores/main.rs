//! The stores, alone and under the pager. Every server here is a real one.

mod contract;
mod disasters;
#[path = "../support/live.rs"]
mod live;
mod local;
mod names;
mod runs;
mod server;
mod soak;
#[path = "../support/mod.rs"]
mod support;
mod valkey;

use server::Server;

/// A server, or a skip.
fn serve(flags: &str) -> Option<Server> {
    let server = Server::start(flags);
    if server.is_none() {
        support::skip(server::NEEDED);
    }
    server
}

#[track_caller]
fn assert_says(message: impl ToString, cause: &str) {
    let message = message.to_string();
    assert!(message.contains(cause), "`{cause}` is not in: {message}");
}
