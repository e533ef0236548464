//! Writes in flight at a failover: sent again where a receipt proves that safe, and otherwise in doubt.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::*;

/// A proxy whose witnesses are listening.
fn witnessed(fleet: &Fleet, config: ProxyConfig) -> Proxy {
    let proxy = config.top("threads", 1).group("hold", "60s").start();
    let mut client = proxy.client();
    let mut monitors: Vec<Client> =
        fleet.replicas().iter().map(|replica| replica.client()).collect();
    wait_until("receipts to be heard on every replica", || {
        assert_eq!(client.call("SET warm up"), "OK");
        let is_heard = |monitor: &mut Client| {
            let list = monitor.call("CLIENT LIST TYPE pubsub");
            list.text().lines().any(|line| line.contains("cmd=info"))
        };
        monitors.iter_mut().all(is_heard)
            && fleet.master().call("INFO commandstats").text().contains("publish")
    });
    // Its next look at the replicas covers what is written from then on.
    holds_for(Duration::from_millis(500), "writes to succeed", || {
        client.call("SET warm up") == "OK"
    });
    proxy
}

fn is_settled_under(fleet: FleetBuilder) {
    let mut fleet = fleet.start();
    let proxy = witnessed(&fleet, fleet.observer());
    let requests: [&[&str]; 4] = [
        &["INCR n", "GET n", "INCR n"],
        &["EVAL return(redis.call('INCR','script')) 0"],
        &["MULTI", "INCR transaction", "EXEC"],
        &["BLPOP jobs 0"],
    ];
    let mut clients = requests.map(|_| proxy.client());
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    fleet.master().call("RPUSH jobs a b");
    fleet.wait_replicated();
    let mut stepper = proxy.client();
    assert_eq!(["MULTI", "INCR steps"].map(|request| stepper.call(request)), ["OK", "QUEUED"]);
    let dead = fleet.master_index();
    proxy.freeze();
    fleet.nodes[dead].freeze();
    clients.iter_mut().zip(requests).for_each(|(client, requests)| _ = client.send_all(requests));
    stepper.send("EXEC");
    proxy.thaw();
    wait_until("the requests to be sent again", || {
        proxy.metric("proxy_requests_resent_total") > 0.
    });
    fleet.nodes[dead].kill();
    let [plain, script, transaction, pop] = &mut clients;
    assert_eq!([plain.receive().int(), plain.receive().int(), plain.receive().int()], [1, 1, 2]);
    assert_eq!(script.receive(), 1);
    assert_eq!([(); 3].map(|()| transaction.receive())[2], [1]);
    assert_eq!(stepper.receive(), [1]);
    assert_eq!(pop.receive(), ["jobs", "a"]);
    assert_eq!(plain.call("LLEN jobs"), 1);
}

#[test]
fn what_a_frozen_master_was_sent_is_sent_again_under_our_leader() {
    for flavor in [Flavor::Redis6, Flavor::Redis8, Flavor::Valkey9] {
        is_settled_under(Fleet::builder().flavor(flavor).peers(3));
    }
}

#[test]
fn what_a_frozen_master_was_sent_is_sent_again_under_a_stock_leader() {
    is_settled_under(Fleet::builder().stock_sentinels(3));
}

#[test]
fn a_write_that_did_reach_the_new_master_is_never_sent_again() {
    let mut fleet = Fleet::builder().peers(3).start();
    let proxy = witnessed(&fleet, fleet.observer());
    let (mut client, master) = (proxy.client(), fleet.master_index());
    assert_eq!(client.call("PING"), "PONG");
    // The script is replicated, and the server hangs up before it has sent the reply.
    fleet.master().call(["CONFIG", "SET", "client-output-buffer-limit", "normal 100kb 0 0"]);
    client.send(["EVAL", "redis.call('INCR', 'n') return string.rep('x', 1000000)", "0"]);
    wait_until("the replicas to have it", || {
        fleet.replicas().iter().all(|replica| replica.call("GET n") == "1")
    });
    fleet.nodes[master].kill();
    client.receive().assert_error("INDOUBT");
    assert_eq!(client.call("GET n"), "1");
}

#[test]
fn a_blocked_pop_that_was_served_unseen_takes_no_second_job() {
    for flavor in [Flavor::Redis6, Flavor::Redis8] {
        Network::run(4, |network| {
            let hosts = || network.hosts()[..3].to_vec();
            let fleet = Fleet::builder().flavor(flavor).node_hosts(hosts()).voter_hosts(hosts());
            let mut fleet = fleet.peers(3).start();
            let proxy = witnessed(&fleet, fleet.observer_on(network.host(3)));
            let [mut served, mut waiting, mut idle] = [(); 3].map(|()| proxy.client());
            served.send(if flavor == Flavor::Redis6 { "BLPOP jobs 0" } else { "BLPOP jobs 600" });
            wait_blocked(fleet.master(), 1);
            waiting.send("BLPOP other 0");
            wait_blocked(fleet.master(), 2);
            idle.send("BLPOP nothing 4");
            wait_blocked(fleet.master(), 3);
            let master = fleet.master().address().ip();
            network.apply(&Cut::default().between(master, network.ip(3)));
            fleet.master().call("RPUSH jobs a b");
            wait_blocked(fleet.master(), 1);
            fleet.wait_replicated();
            fleet.kill_master();
            assert!(idle.receive().is_null(), "a time-out has a trailer too");
            served.receive().assert_error("INDOUBT");
            assert_eq!(served.call("LRANGE jobs 0 -1"), ["b"]);
            served.call("RPUSH other c");
            assert_eq!(waiting.receive(), ["other", "c"]);
        });
    }
}

#[test]
fn clients_see_no_trace_of_receipts() {
    for flavor in [Flavor::Redis6, Flavor::Redis7] {
        let fleet = Fleet::builder().flavor(flavor).replicas(1).start();
        let proxy = witnessed(&fleet, fleet.observer().with_read_listen());
        let [mut listener, mut monitor, mut writer] = [(); 3].map(|()| proxy.client());
        listener.call("PSUBSCRIBE *");
        monitor.call("MONITOR");
        writer.pipeline(["SET k 1", "PUBLISH news end"]);
        assert_eq!(listener.receive()[2], "news");
        let mut lines = std::iter::repeat_with(|| monitor.receive().text().to_owned());
        assert!(
            lines
                .find(|line| line.contains("news") || line.contains("receipts"))
                .unwrap()
                .contains("news")
        );
        let channels = Client::connect(proxy.read_address())
            .pipeline(["PUBSUB CHANNELS", "PUBSUB SHARDCHANNELS"]);
        assert!(!format!("{channels:?}").contains("receipts"), "{channels:?}");
    }
}

#[test]
fn with_in_doubt_close_a_client_is_closed_in_place_of_the_error() {
    let change = |config: ProxyConfig| config.group("in-doubt", "close").group("hold", "200ms");
    let Pair { mut server, proxy } = Pair::with(Server::builder(), change);
    let [mut doubter, mut waiter, mut popper] = [(); 3].map(|()| proxy.client());
    assert_eq!([doubter.call("PING"), waiter.call("PING"), popper.call("PING")], ["PONG"; 3]);
    server.call("CLIENT PAUSE 60000 WRITE");
    doubter.send("INCR n");
    wait_blocked(&server, 1);
    server.kill();
    doubter.assert_closed();
    wait_until("the master to be missed", || !proxy.is_ready());
    popper.send("BLPOP jobs 0");
    waiter.send("GET n");
    waiter.assert_closed();

    // A blocked command waits for its own time-out.
    assert!(popper.is_silent_for(Duration::from_millis(300)));
    server.restart();
    server.call("RPUSH jobs one");
    assert_eq!(popper.receive(), ["jobs", "one"]);
}

#[test]
fn many_subscribers_miss_no_message_in_a_switchover() {
    raise_descriptor_limit();
    let fleet =
        Fleet::builder().peers(3).down_after(Duration::from_secs(5)).group("hold", "60s").start();
    let (proxy, is_over) = (&fleet.peers[0], AtomicBool::new(false));
    let mut subscribers: Vec<Client> = (0..5000).map(|_| proxy.client()).collect();
    subscribers.iter_mut().for_each(|subscriber| subscriber.send("SUBSCRIBE news"));
    subscribers.iter_mut().for_each(|subscriber| assert_eq!(subscriber.receive()[2], 1));
    let published = std::thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            let mut publisher = proxy.client();
            let numbers = (0..).take_while(|_| !is_over.load(Relaxed));
            numbers
                .map(|number| assert_eq!(publisher.call(format!("PUBLISH news {number}")), 5000))
                .count()
        });
        fleet.switch_over();
        wait_until("a message on the new master", || {
            fleet.master().call("PUBSUB NUMSUB news")[1] == 5000
        });
        is_over.store(true, Relaxed);
        publisher.join().unwrap()
    });
    for subscriber in &mut subscribers {
        (0..published as i64).for_each(|number| assert_eq!(subscriber.receive()[2].int(), number));
    }
}

/// Sends `backlog` to a frozen master, and returns while it waits behind a sleep on the new one.
fn backlog_through_a_failover(backlog: &[String]) -> (Fleet, Proxy, Client, Client) {
    let fleet =
        Fleet::builder().node_config("enable-debug-command yes").replicas(1).peers(3).start();
    let proxy = witnessed(&fleet, fleet.observer());
    let (mut client, successor) = (proxy.client(), fleet.replicas()[0].address());
    assert_eq!(client.call("PING"), "PONG");
    fleet.wait_replicated();
    fleet.master().freeze();
    // The sleep takes a connection of its own, so what follows it stays in the proxy.
    client.send_all(["INCR early", "DEBUG SLEEP 2"]);
    client.send_all(backlog.to_vec());
    assert_eq!(client.receive(), 1);
    wait_until("the new master to sleep", || {
        let mut probe = Client::connect(successor);
        probe.send("PING");
        probe.is_silent_for(Duration::from_millis(200))
    });
    (fleet, proxy, client, Client::connect(successor))
}

#[test]
fn a_client_that_gives_up_after_a_failover_has_nothing_more_sent() {
    let (_fleet, _proxy, mut client, mut successor) =
        backlog_through_a_failover(&["INCR late".to_owned()]);
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    while client.try_receive().is_ok() {}
    assert_eq!(successor.call("EXISTS late"), 0);
}

#[test]
fn a_client_that_went_on_sending_unread_has_not_given_up() {
    // More than the proxy reads ahead.
    let backlog = vec![format!("RPUSH late {}", "x".repeat(10_000)); 30];
    let (_fleet, _proxy, mut client, mut successor) = backlog_through_a_failover(&backlog);
    client.send("RPUSH late last");
    assert!(client.is_silent_for(Duration::from_millis(100)));
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    while client.try_receive().is_ok() {}
    assert_eq!(successor.call("LLEN late"), 31);
}

/// As redis-py and redis-rb do by default. A frozen master is replaced just as their time is up.
#[test]
#[ignore = "needs an idle machine"]
fn long_a_client_that_retries_after_five_seconds_doubles_no_write() {
    const STEP: Duration = Duration::from_millis(200);
    let five_seconds = Duration::from_secs(5);
    let push = |address, id: usize| loop {
        let mut client = Client::connect(address);
        client.send(format!("RPUSH log {id}"));
        let deadline = Instant::now() + five_seconds;
        // In short steps, since a socket's long time-out is far coarser than that of `poll`.
        let step = || deadline.checked_duration_since(Instant::now()).map(|left| left.min(STEP));
        if !std::iter::from_fn(step).all(|step| client.is_silent_for(step)) {
            break;
        }
    };
    for _ in 0..5 {
        let fleet = Fleet::builder().down_after(five_seconds).peers(3).start();
        let (address, mut reader) = (fleet.peers[0].address(), fleet.peers[0].client());
        assert_eq!(reader.call("SET warm 1"), "OK");
        fleet.wait_replicated();
        fleet.master().freeze();
        std::thread::scope(|scope| {
            for id in 0..500 {
                scope.spawn(move || push(address, id));
                // So that some time-out ends in each millisecond of the failover.
                std::thread::sleep(Duration::from_micros(400));
            }
        });
        assert_eq!(reader.call("LLEN log"), 500);
    }
}
