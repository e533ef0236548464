//! A broken connection is not a lost master.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

fn with_output_limit(limit: &str) -> Pair {
    Pair::sharing(
        Server::builder().config(format!("client-output-buffer-limit normal {limit} 0 0")),
    )
}

#[test]
fn a_pop_whose_reply_is_lost_runs_once_and_its_client_is_told() {
    let Pair { server, proxy } = with_output_limit("1mb");
    let jobs = |count: usize, size: usize| {
        [vec!["RPUSH".to_owned(), "q".into()], vec!["x".repeat(size); count]].concat()
    };
    let mut client = proxy.client();
    server.call(jobs(3000, 10_000));
    client.call("BLMPOP 2 1 q LEFT COUNT 200").assert_error("INDOUBT");
    assert_eq!(client.pipeline(["LLEN q", "DEL q"]), [2800, 1]);

    client.send("BLMOVE q moved LEFT LEFT 0");
    wait_blocked(&server, 1);
    server.call(jobs(2, 2 << 20));
    client.receive().assert_error("INDOUBT");
    assert_eq!(client.pipeline(["LLEN q", "LLEN moved"]), [1, 1]);
}

#[test]
fn a_read_that_the_server_will_not_deliver_costs_only_its_own_client() {
    let Pair { server, proxy } = with_output_limit("4mb");
    server.call([vec!["RPUSH".to_owned(), "big".into()], vec!["x".repeat(8192); 1024]].concat());
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for id in 0..10 {
            let (mut client, is_over) = (proxy.client(), &is_over);
            scope.spawn(move || {
                for count in (1..).take_while(|_| !is_over.load(Relaxed)) {
                    assert_eq!(client.call(format!("INCR n{id}")), count);
                    assert_eq!(client.call(format!("GET n{id}")).int(), count);
                }
            });
        }
        wait_until("the others to be at work", || server.calls("incr") > 100);
        let mut client = proxy.client();
        assert_eq!(client.call("PING"), "PONG");
        let outcome = client.try_call("LRANGE big 0 -1");
        is_over.store(true, Relaxed);
        assert!(outcome.is_err(), "it is closed, as it would be direct");
    });
    assert_eq!(server.calls("lrange"), 2);
}

#[test]
fn a_subscriber_that_the_server_drops_is_closed() {
    let Pair { server, proxy } = Pair::start();
    let mut subscriber = proxy.client();
    subscriber.call("SUBSCRIBE news");
    let burst = "for n = 1, 4000 do redis.call('PUBLISH', 'news', string.rep('x', 10000)) end";
    server.call(["EVAL", burst, "0"]);
    assert!((0..4000).any(|_| subscriber.try_receive().is_err()));
    proxy.wait_for_log("the server closed its subscription");
}

#[test]
fn a_full_server_refuses_at_once_and_goes_on_serving_shared_connections() {
    let Pair { server, proxy } =
        Pair::with(Server::builder(), |config| config.top("threads", 1).group("hold", "1h"));
    let (mut early, mut admin) = (proxy.client(), server.client());
    assert_eq!(early.pipeline(["PING", "SET k 1"]), ["PONG", "OK"]);
    let connected: u64 = admin.info("connected_clients").unwrap().parse().unwrap();
    admin.call(format!("CONFIG SET maxclients {}", connected + 3));
    let mut workers: Vec<Client> = (0..10).map(|_| proxy.client()).collect();
    workers.iter_mut().for_each(|worker| worker.send("BLPOP jobs 0"));
    let mut is_refused =
        |worker: &mut Client| !worker.is_silent_for(std::time::Duration::from_millis(5));
    let refused =
        wait_for("a worker to be refused", || workers.iter_mut().position(&mut is_refused));
    workers[refused].receive().assert_error("ERR max number of clients");
    assert_eq!([early.call("GET k"), proxy.client().call("GET k")], ["1", "1"]);
}
