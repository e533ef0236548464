//! Limits: what passes, what is refused, and who pays. Memory figures are in the benchmarks.

use std::io::{Read, Write};

use super::*;

const MIB: usize = 1 << 20;

#[test]
fn past_max_clients_comes_redis_own_error() {
    let Pair { server: _server, proxy } = Pair::with_limit("max-clients", 2);
    let mut clients = vec![proxy.client(), proxy.client()];
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    let mut surplus = proxy.client();
    surplus.receive().assert_error("ERR max number of clients reached");
    surplus.assert_closed();
    clients.pop();
    wait_until("a seat to come free", || {
        proxy.client().try_call("PING").is_ok_and(|it| it == "PONG")
    });
}

#[test]
fn a_long_pipeline_written_before_any_read_does_not_deadlock() {
    let Pair { server: _server, proxy } = Pair::start();
    let text = "x".repeat(300);
    let replies = proxy.client().pipeline((0..200_000).map(|n| format!("ECHO {n}{text}")));
    assert!(replies.iter().enumerate().all(|(n, reply)| *reply == format!("{n}{text}")));
}

#[test]
fn the_largest_value_passes_both_ways() {
    let Pair { server: _server, proxy } = Pair::start();
    let mut client = proxy.client();
    let block: Vec<u8> = (0..MIB).map(|index| (index % 251) as u8).collect();
    client.send_raw(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", 512 * MIB));
    (0..512).for_each(|_| client.stream().write_all(&block).unwrap());
    client.send_raw("\r\n");
    assert_eq!(client.receive(), "OK");

    client.send("GET k");
    let expect = |wanted: &[u8]| {
        let mut found = vec![0; wanted.len()];
        client.stream().read_exact(&mut found).unwrap();
        assert!(found == wanted);
    };
    expect(format!("${}\r\n", 512 * MIB).as_bytes());
    (0..512).for_each(|_| expect(&block));
    expect(b"\r\n");
}

#[test]
fn a_million_arguments_pass_both_ways() {
    let Pair { server: _server, proxy } = Pair::start();
    let mut client = proxy.client();
    let elements = (0..1_000_000).map(|n: u32| n.to_string());
    let request: Vec<String> =
        ["RPUSH".into(), "list".into()].into_iter().chain(elements).collect();
    assert_eq!(client.call(request), 1_000_000);
    let list = client.call("LRANGE list 0 -1");
    assert_eq!((list.items().len(), list[999_999].text()), (1_000_000, "999999"));
}

#[test]
fn a_request_over_a_limit_is_refused_as_soon_as_it_is_announced() {
    let change = |it: ProxyConfig| {
        it.set("limits", "max-value-size", "1MiB").set("limits", "max-arguments", 100)
    };
    let Pair { server: _server, proxy } = Pair::with(Server::builder(), change);
    for (input, error) in [("*101\r\n", "multibulk"), ("*2\r\n$3\r\nGET\r\n$1048577\r\n", "bulk")] {
        let mut client = proxy.client();
        client.send_raw(input);
        client.receive().assert_error(&format!("ERR Protocol error: invalid {error} length"));
        client.assert_closed();
    }
}

#[test]
fn a_deeply_nested_reply_passes() {
    let Pair { server, proxy } = Pair::start();
    let nest = ["EVAL", "local t = {1} for i = 1, 200 do t = {t} end return t", "0"];
    assert_eq!(proxy.client().call_raw(nest), server.client().call_raw(nest));
}

#[test]
fn a_client_that_does_not_read_is_slowed_alone_and_loses_nothing() {
    let Pair { server, proxy } = Pair::with(Server::builder(), |it| it.top("threads", 1));
    server.call(format!("SETRANGE big {} x", MIB / 4 - 1));
    let (mut sluggard, mut other) = (proxy.client(), proxy.client());
    assert_eq!(other.call("PING"), "PONG");
    sluggard.send_all(vec!["GET big"; 2000]);
    wait_until("its first requests to run", || server.calls("get") > 0);
    for n in 1..=200 {
        assert_eq!(other.call("INCR n"), n);
    }
    assert!(server.calls("get") < 1000, "it was not slowed");
    assert!((0..2000).all(|_| sluggard.receive().bytes().len() == MIB / 4));
}

#[test]
fn a_stalled_subscriber_is_dropped_alone() {
    let Pair { server: _server, proxy } = Pair::with_limit("subscriber-output-buffer", "4MiB");
    let (mut stalled, mut keen, mut publisher) = (proxy.client(), proxy.client(), proxy.client());
    stalled.call("SUBSCRIBE news");
    keen.call("SUBSCRIBE news");
    let message = "x".repeat(MIB / 4);
    wait_until("one subscriber to be left", || {
        let receivers = publisher.call(["PUBLISH", "news", &message]);
        assert_eq!(keen.receive()[2], message);
        receivers == 1
    });
    proxy.wait_for_log("'subscriber-output-buffer'");
}

#[test]
fn a_client_that_writes_for_ever_and_never_reads_is_dropped() {
    let Pair { server: _server, proxy } = Pair::with_limit("client-output-buffer", "8MiB");
    let mut client = proxy.client();
    let request = ["ECHO", &"x".repeat(MIB / 4)];
    assert!((0..1000).any(|_| client.try_send(request).is_err()));
    proxy.wait_for_log("'client-output-buffer'");
}

#[test]
fn an_endless_transaction_is_cut_off() {
    let change = |it: ProxyConfig| {
        it.set("limits", "client-input-buffer", "2MiB").set("limits", "max-value-size", "1MiB")
    };
    let Pair { server: _server, proxy } = Pair::with(Server::builder(), change);
    let mut client = proxy.client();
    client.call("MULTI");
    let step = ["SET", "k", &"x".repeat(MIB / 8)];
    assert!((0..20).any(|_| !client.try_call(step).is_ok_and(|reply| reply == "QUEUED")));
    proxy.wait_for_log("'client-input-buffer'");
}

#[test]
fn held_requests_are_bounded_in_time() {
    let Pair { mut server, proxy } = Pair::with(Server::builder(), |it| it.group("hold", "300ms"));
    let mut client = proxy.client();
    assert_eq!(client.call("SET k 1"), "OK");
    server.kill();
    wait_until("the loss to be noticed", || {
        proxy.metric_with("proxy_node_connections", &[]) == Some(0.0)
    });
    let replies = client.pipeline([
        "INCR k",
        "GET k",
        "MULTI",
        "INCR k",
        "EXEC",
        "SUBSCRIBE c",
        "BLPOP l 0.5",
    ]);
    for index in [0, 1, 4, 5] {
        replies[index].assert_error("MASTERDOWN");
    }
    assert!(replies[6].is_null(), "a blocked command waits for its own time-out");
    proxy.client().call("PING").assert_error("MASTERDOWN");
    server.restart();
    wait_until("the client to be served again", || client.call("INCR fresh") == 1);
}

#[test]
fn held_requests_are_bounded_in_bytes() {
    let address = free_address();
    let config =
        ProxyConfig::observer([address]).group("hold", "1h").set("limits", "held-size", "1MiB");
    let mut server = Server::builder().address(address).start();
    let proxy = config.group("down-after", "200ms").start();
    let (mut flood, mut modest) = (proxy.client(), proxy.client());
    assert_eq!([flood.call("PING"), modest.call("PING")], ["PONG"; 2]);
    server.kill();
    wait_until("the master to be missed", || !proxy.is_ready());
    modest.send("INCR n");
    wait_held(&proxy, 1);
    flood.send_all(vec![["SET", "k", &"x".repeat(MIB / 16)]; 24]);
    let reply = flood.receive();
    assert!(
        reply.is_error("MASTERDOWN") && format!("{reply:?}").contains("held-size"),
        "{reply:?}"
    );
    server.restart();
    assert_eq!(modest.receive(), 1);
}

#[test]
fn a_reply_of_one_very_long_line_passes() {
    let Pair { server: _server, proxy } = Pair::start();
    let script = ["EVAL", "return redis.status_reply(string.rep('x', 20000000))", "0"];
    assert_eq!(proxy.client().call(script).text().len(), 20_000_000);
}

#[test]
fn a_slow_reader_carries_on_when_its_limit_is_raised() {
    let server = Server::start();
    server.call(format!("SETRANGE big {} x", 30 * MIB - 1));
    let config = ProxyConfig::observer([server.address()]);
    let mut proxy = config.clone().set("limits", "client-output-buffer", "16MiB").start();
    let mut client = proxy.client();
    client.send("GET big");
    // A request through the proxy could queue behind the reply, which would then have to be read.
    let mut last_seen = 0.;
    wait_until("the server to be left with the reply", || {
        let sent = proxy.metric("proxy_sent_bytes_total");
        let has_stopped = sent > 0. && std::mem::replace(&mut last_seen, sent) == sent;
        has_stopped && server.call("CLIENT LIST").text().contains("events=rw")
    });
    proxy.reload(&config.to_string());
    proxy.wait_for_log("reloaded");
    assert_eq!(client.receive().bytes().len(), 30 * MIB);
}

#[test]
fn a_client_is_not_read_far_ahead_of_a_server_that_stalls() {
    let Pair { server, proxy } =
        Pair::with(Server::builder(), |it| it.group("down-after", "1h").group("write-lease", "0s"));
    let mut client = proxy.client();
    assert_eq!(client.call("PING"), "PONG");
    server.freeze();
    let request = ["SET", "k", &"x".repeat(900_000)].encode();
    let mut stream = client.stream().try_clone().unwrap();
    let writer = std::thread::spawn(move || {
        (0..100).for_each(|_| std::io::Write::write_all(&mut stream, &request).unwrap())
    });
    let received = || proxy.metric("proxy_received_bytes_total");
    wait_until("the first request to be read", || received() > 900e3);
    holds_for(std::time::Duration::from_millis(500), "no more is read", || received() < 40e6);
    server.thaw();
    (0..100).for_each(|_| assert_eq!(client.receive(), "OK"));
    writer.join().unwrap();
}
