//! What a client of the proxy may count on.

mod access;
mod bounds;
mod broken_links;
mod commands;
mod continuity;
mod differential;
mod doubt;
mod framing;
mod gate;
mod isolation;
mod pops;
mod protocol;
mod replica_reads;
mod resending;
mod state;

use crate::support::*;

/// One server, and a proxy with two workers in front of it.
struct Pair {
    server: Server,
    proxy: Proxy,
}

impl Pair {
    fn start() -> Self {
        Self::with(Server::builder(), |config| config)
    }

    fn with(server: ServerBuilder, change: impl FnOnce(ProxyConfig) -> ProxyConfig) -> Self {
        let server = server.start();
        let proxy = change(ProxyConfig::observer([server.address()]).top("threads", 2)).start();
        Self { server, proxy }
    }

    /// With one worker, so that all clients share a connection.
    fn sharing(server: ServerBuilder) -> Self {
        Self::with(server, |config| config.top("threads", 1))
    }

    fn with_limit(key: &str, value: impl Into<toml::Value>) -> Self {
        Self::with(Server::builder(), |config| config.set("limits", key, value))
    }
}

/// Builds the test module for a server that was started with `enable-module-command yes`.
fn compile_module(server: &Server) -> String {
    let module = server.path("counter.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/data_path/counter_module.c");
    let mut compiler = std::process::Command::new("cc");
    assert!(
        compiler.args(["-shared", "-fPIC", source, "-o"]).arg(&module).status().unwrap().success()
    );
    module.to_str().unwrap().to_owned()
}

fn number(server: &Server, field: &str) -> u64 {
    server.info(field).expect("the field").parse().expect("a number")
}

#[track_caller]
fn wait_blocked(server: &Server, clients: u64) {
    wait_until("the clients to block", || number(server, "blocked_clients") == clients);
}

#[track_caller]
fn wait_held(proxy: &Proxy, requests: u64) {
    wait_until("requests to be held", || proxy.metric("proxy_held_requests") == requests as f64);
}
