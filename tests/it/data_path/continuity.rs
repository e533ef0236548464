//! What carries on across a change of master.

use std::time::{Duration, Instant};

use super::*;

const FLUSH: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";

fn carries_on_through(fleet: FleetBuilder, sharded: bool) {
    let mut fleet = fleet.node_config("user app on >pw ~* &* +@all").group("hold", "60s").start();
    let proxy = fleet.observer().start();
    let log_in = |hello: &str| {
        let mut client = proxy.client();
        client.call(format!("HELLO {hello} AUTH app pw SETNAME steady"));
        client
    };
    let [mut main, mut tracker] = ["3"; 2].map(log_in);
    let [mut subscriber, mut popper, mut reader, mut watcher, mut queuer] = ["2"; 5].map(log_in);
    main.call("SELECT 5");
    let digest = main.call(["SCRIPT", "LOAD", "return redis.call('INCR', 'runs')"]);
    let run_script = format!("EVALSHA {} 0", digest.text());
    subscriber.pipeline(["SUBSCRIBE news", "PSUBSCRIBE n*"]);
    if sharded {
        subscriber.call("SSUBSCRIBE local");
    }
    assert_eq!(tracker.call("CLIENT TRACKING ON"), "OK");

    for round in 1..=5 {
        popper.send("BLPOP jobs 0");
        reader.send("XREAD BLOCK 0 STREAMS events $");
        wait_blocked(fleet.master(), 2);
        assert_eq!(watcher.call("WATCH w"), "OK");
        assert_eq!(queuer.pipeline(["MULTI", "INCR queued"]), ["OK", "QUEUED"]);
        fleet.wait_replicated();

        if round % 2 == 1 || fleet.peers.is_empty() {
            let dead = fleet.kill_master();
            // Straight to the new master, perhaps before the proxy has heard of it.
            wait_until("an entry to be added", || {
                let master = fleet.master().try_client();
                master.and_then(|mut it| it.try_call(format!("XADD events {round}-1 a b"))).is_ok()
            });
            fleet.rejoin(dead);
        } else {
            fleet.switch_over();
            fleet.master().call(format!("XADD events {round}-1 a b"));
        }
        fleet.wait_settled();

        assert_eq!(main.pipeline(["ACL WHOAMI", "CLIENT GETNAME"]), ["app", "steady"]);
        assert_eq!(main.call_raw("GET missing"), b"_\r\n");
        fleet.master().call("SCRIPT FLUSH");
        assert_eq!(main.call(&run_script), round);
        assert_eq!(fleet.master().client().pipeline(["SELECT 5", "GET runs"])[1].int(), round);

        assert_eq!(reader.receive()[0][1][0][0], format!("{round}-1"));
        proxy.client().call("RPUSH jobs work");
        assert_eq!(popper.receive(), ["jobs", "work"]);

        assert_eq!(main.call("PUBLISH news flash"), 2);
        assert_eq!(subscriber.receive(), ["message", "news", "flash"]);
        assert_eq!(subscriber.receive(), ["pmessage", "n*", "news", "flash"]);
        if sharded {
            assert_eq!(main.call("SPUBLISH local flash"), 1);
            assert_eq!(subscriber.receive(), ["smessage", "local", "flash"]);
        }

        assert!(watcher.pipeline(["MULTI", "INCR w", "EXEC"])[2].is_null());
        assert!(watcher.call("GET w").is_null());
        assert_eq!(queuer.pipeline(["INCR queued", "EXEC"])[1], [round * 2 - 1, round * 2]);

        assert_eq!(tracker.receive_raw(), FLUSH);
        tracker.send("GET cached");
        while tracker.receive_raw() == FLUSH {}
        fleet.master().call("INCR cached");
        assert_eq!(tracker.receive()[1], ["cached"]);
    }
    assert_eq!(main.call("SCRIPT FLUSH"), "OK");
    main.call(&run_script).assert_error("NOSCRIPT");
}

fn quick() -> FleetBuilder {
    Fleet::builder().down_after(Duration::from_millis(500))
}

#[test]
fn everything_carries_on_five_times_on_redis_6() {
    carries_on_through(quick().flavor(Flavor::Redis6).peers(3), false);
}

#[test]
fn everything_carries_on_five_times_on_valkey() {
    carries_on_through(quick().flavor(Flavor::Valkey9).peers(3), true);
}

#[test]
fn everything_carries_on_five_times_under_stock_sentinels() {
    carries_on_through(Fleet::builder().stock_sentinels(3), true);
}

#[test]
fn a_blocked_command_is_reissued_with_the_time_it_has_left() {
    let mut fleet = quick().peers(3).start();
    let proxy = fleet.observer().start();
    let (mut patient, mut hasty) = (proxy.client(), proxy.client());
    fleet.nodes.iter().for_each(|node| _ = node.call("CONFIG SET slowlog-log-slower-than 0"));
    fleet.nodes.iter().for_each(|node| _ = node.call("CONFIG SET slowlog-max-len 100000"));
    let began = Instant::now();
    patient.send("BLPOP jobs 100");
    wait_blocked(fleet.master(), 1);
    assert!(patient.is_silent_for(Duration::from_millis(500)));
    fleet.kill_master();
    assert!(hasty.call("BLPOP jobs 0.05").is_null());
    let master = fleet.master();
    wait_blocked(master, 1);
    master.call("RPUSH jobs one");
    assert_eq!(patient.receive(), ["jobs", "one"]);
    let log = master.call("SLOWLOG GET 100000");
    let pops = log.items().iter().map(|entry| &entry[3]).filter(|words| words[0] == "BLPOP");
    let left = pops.map(|words| words[2].text().parse().unwrap()).fold(0.0, f64::max);
    assert!(left >= 100.0 - began.elapsed().as_secs_f64() - 0.01 && left <= 99.5, "{left}");
}

#[test]
fn a_hung_master_is_handled_like_a_dead_one() {
    let fleet = quick().peers(3).start();
    let proxy = fleet.observer().group("hold", "60s").group("write-lease", "0s").start();
    let [mut reader, mut writer, mut subscriber] = [(); 3].map(|()| proxy.client());
    assert_eq!([reader.call("SET k 1"), writer.call("SET n 1")], ["OK"; 2]);
    subscriber.call("SUBSCRIBE news");
    fleet.wait_replicated();
    fleet.master().freeze();
    reader.send("GET k");
    writer.send("INCR n");
    assert_eq!(reader.receive(), "1");
    // It is in doubt if it was sent before the proxy noticed, and held otherwise.
    let outcome = writer.receive();
    assert_eq!(
        writer.call("GET n"),
        if outcome.is_error("INDOUBT") { "1" } else { "2" },
        "{outcome:?}"
    );
    assert_eq!(writer.call("PUBLISH news back"), 1);
    assert_eq!(subscriber.receive()[2], "back");
}

#[test]
fn a_slow_command_on_a_master_that_is_not_replaced_finishes() {
    let server = Server::builder().config("enable-debug-command yes");
    let Pair { server: _server, proxy } = Pair::with(server, |it| it.group("down-after", "200ms"));
    let mut client = proxy.client();
    client.send("DEBUG SLEEP 1.5");
    wait_until("the master to be doubted", || !proxy.is_ready());
    assert_eq!(proxy.client().call("INCR n"), 1);
    assert_eq!(client.receive(), "OK");
}

#[test]
fn a_proxy_that_starts_before_its_server_holds_requests() {
    let address = free_address();
    let proxy = ProxyConfig::observer([address]).group("hold", "60s").start_unready();
    assert!(!proxy.is_ready());
    let (mut patient, mut quitter) = (proxy.client(), proxy.client());
    patient.send_all(["INCR n", "INCR n"]);
    quitter.send("INCR n");
    wait_held(&proxy, 3);
    assert!(quitter.is_silent_for(Duration::from_millis(100)));
    drop(quitter);
    wait_held(&proxy, 2);
    let server = Server::builder().address(address).start();
    assert_eq!([patient.receive(), patient.receive()], [1, 2]);
    assert_eq!(server.call("GET n"), "2");
}

#[test]
fn messages_held_during_a_switchover_reach_their_subscriber() {
    let fleet = quick().peers(3).start();
    let (mut subscriber, mut publisher) = (fleet.peers[0].client(), fleet.peers[0].client());
    subscriber.call("SUBSCRIBE news");
    std::thread::scope(|scope| {
        let switches = scope.spawn(|| (0..4).for_each(|_| fleet.switch_over()));
        for n in (0..).take_while(|_| !switches.is_finished()) {
            let replies =
                publisher.pipeline(["MULTI", "SET k v", &format!("PUBLISH news {n}"), "EXEC"]);
            assert_eq!(replies[3][1], 1);
            assert_eq!(subscriber.receive()[2].int(), n);
        }
    });
}
