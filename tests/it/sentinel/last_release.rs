//! People upgrade one host at a time, and sometimes go back.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::*;
use crate::support::{Audit, Host, Writer, cache_dir, proxy_binary};

const LAST_RELEASE: &str = "500dbec";

/// Built once from this repository's history, unless `LAST_RELEASE_BIN` names it.
fn released_binary() -> PathBuf {
    if let Some(path) = std::env::var_os("LAST_RELEASE_BIN") {
        return path.into();
    }
    let source = cache_dir().join(format!("release-{LAST_RELEASE}"));
    let binary = source.join("target/debug/proxy");
    if !binary.exists() {
        fs::create_dir_all(&source).unwrap();
        let script = r#"git archive "$0" | tar -x -C "$1" && cd "$1" && cargo build --locked --bin proxy --target-dir target"#;
        let mut build = Command::new("sh");
        build
            .args(["-c", script, LAST_RELEASE])
            .arg(&source)
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        assert!(build.status().unwrap().success(), "building {LAST_RELEASE} needs the git history");
    }
    binary
}

/// Starts `binary` in place of a peer, from the same two files.
fn replace(peer: &mut Proxy, binary: &std::path::Path) {
    let id = peer.sentinel_client().call("SENTINEL MYID");
    let epoch = master_record(peer)["config-epoch"].int();
    peer.kill();
    let config = fs::read_to_string(peer.path("proxy.toml")).unwrap();
    let state = fs::read(peer.path("proxy.state")).unwrap();
    // It cannot start with this, which leaves the time to give it the files.
    *peer = Proxy::spawn_binary(binary, &Host::default(), "[");
    peer.wait_for_exit();
    fs::write(peer.path("proxy.state"), state).unwrap();
    peer.write_config(&config);
    peer.restart();
    assert_eq!(peer.sentinel_client().call("SENTINEL MYID"), id);
    assert_eq!(master_record(peer)["config-epoch"].int(), epoch);
}

#[test]
#[ignore = "builds the last release"]
fn long_peers_of_both_releases_work_side_by_side_and_read_each_others_state() {
    let (old, new) = (released_binary(), proxy_binary());
    let mut fleet = Fleet::builder().peers(3).group("ack-replicas", 1).start();
    // Every mix, with either release leading the switchover.
    let steps = [(2, &old), (0, &old), (1, &old), (0, &new), (1, &new), (2, &new)];
    for (round, (peer, binary)) in steps.into_iter().enumerate() {
        replace(&mut fleet.peers[peer], binary);
        fleet.wait_settled();
        let start =
            |(at, peer): (usize, &Proxy)| Writer::start(&format!("{round}-{at}"), peer.address());
        let writers: Vec<Writer> = fleet.peers.iter().enumerate().map(start).collect();
        let all_write = || writers.iter().for_each(|writer| writer.wait_for_writes(20));
        all_write();
        let crashed = fleet.kill_master();
        all_write();
        fleet.nodes[crashed].restart();
        fleet.wait_settled();
        fleet.switch_over();
        all_write();
        for writer in writers {
            assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
        }
    }
}
