//! Passwords, protected mode and time-outs on the Sentinel port.

use super::*;
use crate::support::{Network, ProxyConfig, Server};

#[test]
fn a_mixed_fleet_fails_over_with_passwords_everywhere() {
    let builder = Fleet::builder().stock_sentinels(1).peers(1);
    let mut fleet = builder.password("node secret").sentinel_password("voter secret").start();
    let old = fleet.kill_master();
    assert_ne!(fleet.master_index(), old);
    let told = fleet.peers[0].log() + &fleet.peers[0].status().to_string();
    assert!(!told.contains(" secret"));
}

#[test]
fn the_port_serves_nothing_before_authentication_and_does_not_wait_for_it_long() {
    let server = Server::start();
    let proxy = ProxyConfig::peer([server.address()])
        .set("sentinel", "username", "voter")
        .set("sentinel", "password", "secret")
        .set("limits", "handshake-timeout", "1s")
        .start();
    let connect = || Client::connect(proxy.sentinel_address());
    let (mut idle, mut good) = (connect(), connect());
    assert_eq!(good.call("HELLO 3 AUTH voter secret")["mode"], "sentinel");
    for command in
        ["PING", "HELLO 3", "SENTINEL MASTERS", "SUBSCRIBE a", "PUBLISH __sentinel__:hello a"]
    {
        connect().call(command).assert_error("NOAUTH");
    }
    for command in
        ["AUTH secret", "AUTH voter secre", "AUTH voter secretsecret", "HELLO 2 AUTH a b"]
    {
        connect().call(command).assert_error("WRONGPASS");
    }
    idle.assert_closed();
    assert_eq!(good.call("PING"), "PONG");
}

#[test]
fn a_wrong_node_password_is_explained_and_a_reload_mends_it() {
    let server = Server::builder().password("right").start();
    let config = ProxyConfig::peer([server.address()]);
    let mut proxy = config.clone().group("password", "wrong").start_unready();
    proxy.wait_for_log("it refused the username and password");
    proxy.reload(&config.group("password", "right").to_string());
    proxy.wait_ready();
}

#[test]
fn protected_mode_refuses_other_hosts_until_the_port_has_a_password() {
    Network::run(2, |network| {
        let server = Server::builder().host(network.host(0)).start();
        let config = ProxyConfig::observer_on(network.host(0), [server.address()]);
        let config = config.into_peer().top("protected-mode", true);
        let mut proxy = config.start();
        network.enter(1);
        Client::connect(proxy.sentinel_address()).receive().assert_error("DENIED");

        proxy.reload(&config.set("sentinel", "password", "secret").to_string());
        wait_until("the password to open the port", || {
            let reply = Client::connect(proxy.sentinel_address()).try_call("AUTH secret");
            reply.is_ok_and(|reply| reply == "OK")
        });
    });
}
