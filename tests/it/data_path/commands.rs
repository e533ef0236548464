//! Commands that speak of a connection, or hold on to one.

use std::thread;
use std::time::Duration;

use super::*;

#[test]
fn ten_thousand_transactions_open_few_connections() {
    let Pair { server, proxy } = Pair::start();
    let before = number(&server, "total_connections_received");
    thread::scope(|scope| {
        for id in 0..10 {
            let mut client = proxy.client();
            scope.spawn(move || {
                for round in 1..=1000 {
                    let replies = client.pipeline([
                        &format!("WATCH n{id}"),
                        "MULTI",
                        &format!("INCR n{id}"),
                        "EXEC",
                    ]);
                    assert_eq!(replies[3], [round]);
                }
            });
        }
    });
    assert!(number(&server, "total_connections_received") - before <= 30);
}

#[test]
fn a_client_that_leaves_while_blocked_takes_no_later_job() {
    let Pair { server, proxy } = Pair::start();
    let mut worker = proxy.client();
    worker.send("BLPOP jobs 0");
    wait_blocked(&server, 1);
    assert_eq!(proxy.client().call("PING"), "PONG");
    drop(worker);
    wait_blocked(&server, 0);
    assert_eq!(proxy.client().pipeline(["RPUSH jobs one", "LLEN jobs"]), [1, 1]);
}

#[test]
fn client_commands_speak_of_the_applications_connections() {
    let Pair { server, proxy } = Pair::start();
    let [mut admin, mut named, mut blocked] = [(); 3].map(|()| proxy.client());
    named.pipeline(["CLIENT SETNAME worker", "SELECT 4"]);
    let (named_id, blocked_id) = (named.call("CLIENT ID").int(), blocked.call("CLIENT ID").int());
    assert_eq!(named.call("HELLO")["id"], named_id);
    let address = named.stream().local_addr().unwrap();
    let info = named.call("CLIENT INFO");
    assert!(info.text().starts_with(&format!("id={named_id} addr={address} ")), "{info:?}");
    assert!(info.text().contains(" name=worker ") && info.text().contains(" db=4 "), "{info:?}");
    assert_eq!(admin.call("CLIENT LIST").text().lines().count(), 3);
    assert_eq!(admin.call(format!("CLIENT LIST ID {named_id}")).text().lines().count(), 1);

    assert_eq!(admin.call(format!("CLIENT UNBLOCK {blocked_id}")), 0);
    for how in ["TIMEOUT", "ERROR"] {
        blocked.send("BLPOP nothing 0");
        wait_blocked(&server, 1);
        assert!(admin.call(format!("CLIENT LIST ID {blocked_id}")).text().contains(" flags=b "));
        assert_eq!(admin.call(format!("CLIENT UNBLOCK {blocked_id} {how}")), 1);
        let reply = blocked.receive();
        assert!(if how == "ERROR" { reply.is_error("UNBLOCKED") } else { reply.is_null() });
    }

    assert_eq!(admin.call(format!("CLIENT KILL {address}")), "OK");
    named.assert_closed();
    admin.call(format!("CLIENT KILL {address}")).assert_error("ERR No such client");
    assert_eq!(admin.call("CLIENT KILL TYPE normal"), 1);
    blocked.assert_closed();
    assert_eq!(admin.call("CLIENT KILL USER default SKIPME no"), 1);
    admin.assert_closed();
}

#[test]
fn client_reply_mutes_one_client_only() {
    let Pair { server: _server, proxy } = Pair::with(Server::builder(), |it| it.top("threads", 1));
    let (mut muted, mut other) = (proxy.client(), proxy.client());
    muted.send_all(["CLIENT REPLY OFF", "INCR n", "CLIENT ID", "MULTI", "INCR n", "EXEC"]);
    wait_until("the muted writes to run", || other.call("GET n") == "2");
    muted.send_all(["CLIENT REPLY ON", "CLIENT REPLY SKIP", "INCR n", "GET n"]);
    assert_eq!([muted.receive(), muted.receive()], ["OK", "3"]);
}

#[test]
fn tracking_invalidates_directly_and_by_redirect() {
    for flavor in Flavor::ALL {
        let Pair { server, proxy } = Pair::with(Server::builder().flavor(flavor), |it| it);
        let mut direct = proxy.client().resp3();
        assert_eq!(direct.pipeline(["CLIENT TRACKING ON", "GET a"])[0], "OK");

        let (mut listener, mut redirecting) = (proxy.client(), proxy.client());
        let id = listener.call("CLIENT ID").int();
        listener.call("SUBSCRIBE __redis__:invalidate");
        redirecting.call("CLIENT TRACKING ON REDIRECT 999").assert_error("ERR The client ID");
        assert_eq!(redirecting.call(format!("CLIENT TRACKING ON REDIRECT {id}")), "OK");
        assert_eq!(redirecting.call("CLIENT GETREDIR"), id);
        assert_eq!(redirecting.call("CLIENT TRACKINGINFO")["redirect"], id);
        redirecting.call("GET b");

        server.call("MSET a 1 b 1 c 1");
        assert_eq!(direct.receive_raw(), b">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\na\r\n");
        let message = listener.receive();
        assert_eq!(message[1], "__redis__:invalidate");
        assert_eq!(message[2], ["b"]);

        assert_eq!(direct.pipeline(["GET a", "CLIENT TRACKING OFF"]), ["1", "OK"]);
        assert_eq!(direct.pipeline(["INCR a", "CLIENT GETREDIR"]), [2, -1]);
    }
}

#[test]
fn wait_covers_the_clients_own_writes_and_stalls_nobody_else() {
    for flavor in Flavor::ALL {
        let fleet = Fleet::builder().flavor(flavor).replicas(1).start();
        let proxy = fleet.observer().top("threads", 1).start();
        let (mut writer, mut other) = (proxy.client(), proxy.client());
        assert_eq!(writer.pipeline(["SET k 1", "WAIT 1 0"])[1], 1);
        let replica = fleet.replicas()[0];
        replica.freeze();
        assert_eq!(writer.pipeline(["SET k 2", "WAIT 1 50"])[1], 0, "{flavor:?}");
        writer.send("WAIT 1 0");
        assert_eq!(other.call("GET k"), "2");
        assert!(writer.is_silent_for(Duration::from_millis(50)));
        replica.thaw();
        assert_eq!(writer.receive(), 1);
    }
}

#[test]
fn waitaof_covers_the_clients_own_writes() {
    let server = Server::builder().flavor(Flavor::Valkey9).config("appendonly yes");
    let Pair { server, proxy } = Pair::with(server.config("appendfsync no"), |it| it);
    let mut client = proxy.client();
    assert_eq!(client.pipeline(["SET k 1", "WAITAOF 1 0 50"])[1], [0, 0]);
    server.call("CONFIG SET appendfsync always");
    assert_eq!(client.pipeline(["SET k 2", "WAITAOF 1 0 0"])[1], [1, 0]);
}

#[test]
fn monitor_and_keyspace_notifications_stream() {
    let server = Server::builder().config("notify-keyspace-events KEA");
    let Pair { server: _server, proxy } = Pair::with(server, |it| it);
    let (mut monitor, mut listener) = (proxy.client(), proxy.client());
    assert_eq!(monitor.call("MONITOR"), "OK");
    listener.call("PSUBSCRIBE __keyspace@0__:*");
    proxy.client().call("SET watched 1");
    assert_eq!(
        listener.receive(),
        ["pmessage", "__keyspace@0__:*", "__keyspace@0__:watched", "set"]
    );
    while !monitor.receive().text().ends_with(r#""SET" "watched" "1""#) {}
}

#[test]
fn a_renamed_command_cannot_change_a_shared_connection() {
    let server = Server::builder()
        .config("rename-command CLIENT CUSTOMER")
        .config("rename-command SELECT PICK");
    let Pair { server, proxy } = Pair::with(server, |it| it.top("threads", 1));
    let (mut picker, mut other) = (proxy.client(), proxy.client());
    server.call("SET k zero");
    assert_eq!(other.call("GET k"), "zero");
    picker.pipeline(["PICK 5", "NONSENSE"]);
    assert_eq!(other.pipeline(["MULTI", "GET k", "EXEC"])[2], ["zero"]);
    assert_eq!(other.call("GET k"), "zero");
}

#[test]
fn module_commands_work_and_are_learnt_when_loaded_later() {
    let server = Server::builder().config("enable-module-command yes");
    let Pair { server, proxy } = Pair::with(server, |it| it);
    let module = compile_module(&server);
    let mut client = proxy.client();
    client.call("COUNTER.NEXT").assert_error("ERR unknown command");
    assert_eq!(client.call(["MODULE", "LOAD", &module]), "OK");
    let mut calls = 0;
    wait_until("the command to be known by name", || {
        calls += 1;
        assert_eq!(client.call("COUNTER.NEXT"), calls);
        proxy.metric_with("proxy_commands_total", &[("command", "counter.next")]).is_some()
    });
}

#[test]
fn what_makes_no_sense_through_a_proxy_is_refused_by_name() {
    let Pair { server, proxy } = Pair::start();
    let mut client = proxy.client();
    for request in [
        "SYNC",
        "PSYNC ? -1",
        "REPLCONF listening-port 1",
        "REPLICAOF NO ONE",
        "FAILOVER",
        "SCRIPT DEBUG YES",
    ] {
        let reply = client.call(request);
        assert!(format!("{reply:?}").contains("is not available through the proxy"), "{reply:?}");
    }
    let replies = client.pipeline(["MULTI", "SUBSCRIBE c", "EXEC"]);
    replies[1].assert_error("ERR 'subscribe' cannot be used inside MULTI");
    replies[2].assert_error("EXECABORT");
    assert_eq!(server.calls("replicaof"), 0);
}

#[test]
fn a_nul_byte_cannot_disguise_a_command_or_an_option() {
    let Pair { server, proxy } = Pair::with(Server::builder(), |it| it.top("threads", 1));
    let (mut trickster, mut other) = (proxy.client(), proxy.client());
    for request in ["CLIENT REPLY\x000 SKIP", "PUBLISH\0 __sentinel__:hello forged"] {
        assert!(format!("{:?}", trickster.call(request)).contains("NUL byte"));
    }
    trickster.send("XREAD BLOCK\0 0 STREAMS s $");
    wait_blocked(&server, 1);
    assert_eq!(other.call("PING"), "PONG");
}

#[test]
fn a_script_that_is_loaded_again_does_not_use_up_client_caching() {
    let Pair { server, proxy } = Pair::start();
    let mut client = proxy.client().resp3();
    let digest = client.call(["SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])"]);
    server.call("SCRIPT FLUSH");
    let run = format!("EVALSHA_RO {} 1 k", digest.text());
    assert!(client.pipeline(["CLIENT TRACKING ON OPTIN", "CLIENT CACHING YES", &run])[2].is_null());
    server.call("SET k 1");
    assert_eq!(client.receive()[1], ["k"]);
}

#[test]
fn a_new_client_can_kill_a_script() {
    for flavor in Flavor::ALL {
        let server = Server::builder().flavor(flavor).config("lua-time-limit 50");
        let Pair { server, proxy } = Pair::with(server, |it| it.group("down-after", "1m"));
        let mut victim = proxy.client();
        victim.send(["EVAL", "while true do end", "0"]);
        server.wait_for_log("low script detected");
        assert_eq!(proxy.client().call("SCRIPT KILL"), "OK");
        victim.receive().assert_error("ERR");
    }
}

#[test]
fn client_caching_holds_however_late_its_read_comes() {
    let Pair { server, proxy } = Pair::start();
    let mut client = proxy.client();
    client.pipeline(["HELLO 3", "CLIENT TRACKING ON OPTIN", "CLIENT CACHING YES"]);
    // Long enough for a keep-alive.
    assert!(client.is_silent_for(std::time::Duration::from_secs(1)));
    assert!(client.call("GET k").is_null());
    assert_eq!(number(&server, "tracking_total_keys"), 1);
    assert!(client.call("GET other").is_null());
    assert_eq!(number(&server, "tracking_total_keys"), 1);
    let replies = ["MULTI", "CLIENT CACHING YES", "GET k", "EXEC"].map(|it| client.call(it));
    assert_eq!(replies[3].items().len(), 2);
}

#[test]
fn a_client_that_leaves_in_a_renamed_blocking_command_takes_no_job() {
    let Pair { server, proxy } =
        Pair::with(Server::builder().config("rename-command BLPOP TAKE"), |it| it);
    for waits in [true, false] {
        let mut client = proxy.client();
        client.send("TAKE jobs 0");
        if waits {
            wait_blocked(&server, 1);
        }
        drop(client);
        wait_until("it to have been sent", || server.calls("blpop") == if waits { 1 } else { 2 });
        wait_blocked(&server, 0);
    }
    assert_eq!(proxy.client().pipeline(["RPUSH jobs a", "LLEN jobs"]), [1, 1]);
}

#[test]
fn a_client_that_half_closes_gets_every_reply_after_a_slow_command() {
    let server = Server::builder().config("enable-debug-command yes\nrename-command DEBUG SLOW");
    let Pair { server, proxy } = Pair::with(server, |it| it);
    let mut client = proxy.client();
    client.send_all(["SLOW SLEEP 0.2", "MULTI", "INCR n", "EXEC"]);
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!([(); 3].map(|()| client.receive()), ["OK", "OK", "QUEUED"]);
    assert_eq!(client.receive(), [1]);
    assert_eq!(server.calls("incr"), 1);
}
