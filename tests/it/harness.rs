//! The test support itself, which every other test has to trust.

use std::time::Duration;

use crate::support::*;

#[test]
fn each_flavor_is_the_version_that_it_stands_for() {
    let versions = [
        (Flavor::Redis6, "redis_version", "6.2."),
        (Flavor::Redis7, "redis_mode", "standalone"),
        (Flavor::Redis8, "redis_version", "8.2."),
        (Flavor::Valkey9, "valkey_version", "9."),
    ];
    for (flavor, field, prefix) in versions {
        let server = Server::builder().flavor(flavor).start();
        assert!(server.info(field).unwrap().starts_with(prefix), "{flavor:?}");
    }
}

#[test]
fn the_client_reads_both_protocols() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(client.call(["HSET", "h", "a b", "1"]), 1);
    assert_eq!(client.call("HGETALL h"), ["a b", "1"]);
    assert_eq!(client.call_raw("GET missing"), b"$-1\r\n");
    client.call("INCR h").assert_error("WRONGTYPE");

    let mut client = client.resp3();
    assert_eq!(client.call("HGETALL h")["a b"], "1");
    assert_eq!(client.call("DEBUG PROTOCOL attrib"), "Some real reply following the attribute");
    assert_eq!(client.call("DEBUG PROTOCOL verbatim"), "This is a verbatim\nstring");
    assert!(matches!(client.call("SUBSCRIBE news"), Value::Push(_)));
    assert!(client.is_silent_for(Duration::from_millis(10)));
    assert_eq!(client.call("QUIT"), "OK");
    client.assert_closed();
}

#[test]
fn a_stock_fleet_of_every_flavor_fails_over() {
    let builder = Fleet::builder().password("node secret").sentinel_password("voter secret");
    let mut fleet = Flavor::ALL.into_iter().fold(builder, FleetBuilder::stock_sentinel).start();
    assert_eq!(fleet.master().call("SET k v"), "OK");
    fleet.wait_replicated();

    let old = fleet.kill_master();
    assert_ne!(fleet.master_index(), old);
    assert_eq!(fleet.master().call("GET k"), "v");
}
