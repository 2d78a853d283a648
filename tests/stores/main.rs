//! The stores, alone and under the pager. Every server here is a real one.

mod access;
mod background;
mod batches;
mod contract;
mod disasters;
mod late;
mod latency;
#[path = "../support/live.rs"]
mod live;
mod local;
mod names;
mod overlap;
mod proxy;
mod runs;
mod server;
mod soak;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod tunnel;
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

/// A cluster whose default user has the password `hunter2`, or a skip.
fn serve_cluster() -> Option<[Server; 3]> {
    let nodes = Server::cluster("--requirepass hunter2");
    if nodes.is_none() {
        support::skip(server::NEEDED);
    }
    nodes
}

/// `url` with `credentials` before its host.
fn with_login(credentials: &str, url: &str) -> String {
    url.replacen("//", &format!("//{credentials}@"), 1)
}

#[track_caller]
fn assert_says(message: impl ToString, cause: &str) {
    let message = message.to_string();
    assert!(message.contains(cause), "`{cause}` is not in: {message}");
}
