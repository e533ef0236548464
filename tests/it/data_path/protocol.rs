//! Framing, order, and sharing of connections.

use std::io::Read;
use std::net::Shutdown;
use std::thread;

use super::*;

#[test]
fn pipelines_of_many_clients_share_a_connection_and_never_mix() {
    let Pair { server, proxy } = Pair::start();
    let before = number(&server, "total_connections_received");
    thread::scope(|scope| {
        for id in 0..40 {
            let mut client = if id % 2 == 0 { proxy.client() } else { proxy.client().resp3() };
            scope.spawn(move || {
                let requests =
                    (0..500).flat_map(|n| [format!("INCR n{id}"), format!("ECHO {id}-{n}")]);
                for (n, replies) in client.pipeline(requests).chunks(2).enumerate() {
                    assert_eq!(replies[0], n as i64 + 1);
                    assert_eq!(replies[1], format!("{id}-{n}"));
                }
            });
        }
    });
    // Each worker has one link for each protocol and one for new clients, and on a slow machine a
    // spare for each. Asking took one more.
    assert!(number(&server, "total_connections_received") - before <= 13);
    assert_eq!(proxy.metric_with("proxy_commands_total", &[("command", "incr")]), Some(20_000.0));
}

#[test]
fn inline_requests_and_empty_ones_work_as_on_the_server() {
    let Pair { server, proxy } = Pair::start();
    for mut client in [server.client(), proxy.client()] {
        client.send_raw("\r\n*0\r\n*-1\r\nSET \"a b\" 'it\\'s'\nGET \"a\\x20b\"\r\n");
        assert_eq!(client.receive(), "OK");
        assert_eq!(client.receive(), "it's");
    }
}

#[test]
fn malformed_input_gets_the_servers_own_error_and_closes_that_client_alone() {
    let Pair { server, proxy } = Pair::start();
    let mut bystander = proxy.client();
    let endless = "x".repeat(66_000);
    let inputs = [
        "*x\r\n",
        "*2147483648\r\n",
        "*1\r\n+PING\r\n",
        "*1\r\n*1\r\n*1\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$04\r\nPING\r\n",
        "*1\r\n$536870913\r\n",
        "*1\r\n$99999999999999999999\r\n",
        "GET \"open\r\n",
        &endless,
        &format!("*{endless}"),
        &format!("*1\r\n${endless}"),
    ];
    for input in inputs {
        let [direct, proxied] = [server.client(), proxy.client()].map(|mut client| {
            client.send_raw(format!("PING\r\n{input}"));
            assert_eq!(client.receive(), "PONG");
            let error = client.receive();
            client.assert_closed();
            error
        });
        proxied.assert_error("ERR Protocol error");
        assert_eq!(proxied, direct);
        assert_eq!(bystander.call("ECHO unharmed"), "unharmed");
    }
}

#[test]
fn a_half_sent_request_delays_nobody() {
    let Pair { server: _server, proxy } = Pair::with(Server::builder(), |it| it.top("threads", 1));
    let (mut slow, mut other) = (proxy.client(), proxy.client());
    for byte in b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\nhi\r" {
        slow.send_raw([*byte]);
        assert!(other.call("GET k").is_null());
    }
    slow.send_raw("\n");
    assert_eq!(slow.receive(), "OK");
}

#[test]
fn a_client_that_closes_its_side_still_gets_its_replies() {
    let Pair { server: _server, proxy } = Pair::start();
    let mut client = proxy.client();
    client.send_all(["SET a 1", "MULTI", "INCR a", "EXEC", "GET a"]);
    client.stream().shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    client.stream().read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n+QUEUED\r\n*1\r\n:2\r\n$1\r\n2\r\n");
}

#[test]
fn quit_and_http_end_the_connection_before_anything_behind_them_runs() {
    let Pair { server, proxy } = Pair::start();
    let mut client = proxy.client();
    assert_eq!(client.pipeline(["SET a 1"]), ["OK"]);
    client.send_all(["GET a", "QUIT", "SET a 2"]);
    assert_eq!([client.receive(), client.receive()], ["1", "OK"]);
    client.assert_closed();
    let mut browser = proxy.client();
    browser.send_raw("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET a 3\r\n");
    browser.assert_closed();
    assert_eq!(server.call("GET a"), "1");
}

#[test]
fn a_value_over_the_servers_own_limit_closes_no_shared_connection() {
    let server = Server::builder().config("proto-max-bulk-len 1mb");
    let Pair { server: _server, proxy } = Pair::with(server, |it| it.top("threads", 1));
    let (mut offender, mut bystander) = (proxy.client(), proxy.client());
    let link = || ["EVAL", "return 1", "0"];
    assert_eq!(bystander.call(link()), 1);
    let reply = offender.call(["SET", "k", &"x".repeat(2 << 20)]);
    assert!(
        reply.is_error("ERR Protocol error")
            || reply.is_error("INDOUBT")
            || reply.is_error("MASTERDOWN"),
        "{reply:?}"
    );
    assert_eq!(bystander.call(link()), 1);
    assert!(!proxy.log().contains("lost a connection in use"));
}

#[test]
fn a_servers_idle_timeout_does_not_disturb_a_quiet_client() {
    let Pair { server, proxy } = Pair::with(Server::builder().config("timeout 1"), |it| it);
    let mut quiet = proxy.client();
    assert_eq!(quiet.pipeline(["SELECT 2", "WATCH k", "MULTI"]), ["OK"; 3]);
    let mut direct = server.client();
    direct.assert_closed();
    assert!(quiet.is_silent_for(std::time::Duration::from_secs(1)));
    assert_eq!(quiet.call("INCR k"), "QUEUED");
    assert_eq!(quiet.call("EXEC"), [1]);
}
