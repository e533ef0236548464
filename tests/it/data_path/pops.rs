//! Trying a blocking pop without blocking changes nothing that a client can see.

use std::time::Duration;

use super::*;

#[test]
fn a_queue_can_be_drained_over_maxmemory() {
    for flavor in Flavor::ALL {
        let Pair { server, proxy } = Pair::sharing(Server::builder().flavor(flavor));
        server.client().pipeline(["RPUSH jobs one", "CONFIG SET maxmemory 1"]);
        assert_eq!(proxy.client().call("BLPOP jobs 1"), ["jobs", "one"]);
    }
}

#[test]
fn a_client_that_leaves_during_a_pause_takes_no_job() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    let [mut leaver, mut stayer] = [(); 2].map(|()| proxy.client());
    server.call("RPUSH jobs a b c d");
    assert_eq!([&leaver.call("BLPOP jobs 0")[1], &stayer.call("BLPOP jobs 0")[1]], [&"a", &"b"]);
    server.call("CLIENT PAUSE 600000 WRITE");
    proxy.freeze();
    leaver.send("BLPOP jobs 0");
    stayer.send("BLPOP jobs 0");
    proxy.thaw();
    wait_blocked(&server, 1);
    drop(leaver);
    wait_until("the client to be gone", || proxy.metric("proxy_clients") == 1.);
    server.call("CLIENT UNPAUSE");
    assert_eq!(stayer.receive()[1], "c");
    assert_eq!(server.call("LRANGE jobs 0 -1"), ["d"]);
}

#[test]
fn without_multi_or_exec_a_pop_works_and_leaves_no_link_changed() {
    for config in ["user default on nopass ~* +@all -@transaction", "rename-command EXEC FINISH"] {
        let Pair { server, proxy } = Pair::sharing(Server::builder().config(config));
        server.client().pipeline(["RPUSH jobs a b", "XGROUP CREATE events group $ MKSTREAM"]);
        let [mut reader, mut popper] = [(); 2].map(|()| proxy.client());
        reader.send("XREADGROUP GROUP group me BLOCK 5 BLOCK 0 STREAMS events >");
        assert!(reader.is_silent_for(Duration::from_millis(300)));
        assert_eq!(popper.pipeline(["BLPOP jobs 0", "BLPOP jobs 0"])[1], ["jobs", "b"]);
        assert_eq!(popper.call("LLEN jobs"), 0);
    }
}

#[test]
fn a_pop_that_times_out_in_a_pause_holds_up_no_later_read() {
    let fleet = Fleet::builder().flavor(Flavor::Redis6).replicas(1).start();
    let proxy = fleet.observer().top("threads", 1).start();
    let [mut plain, mut tracking] = [proxy.client(), proxy.client().resp3()];
    assert_eq!(tracking.call("CLIENT TRACKING ON"), "OK");
    wait_until("receipts to be published", || {
        plain.call("SET warm up") == "OK" && fleet.master().calls("publish") > 0
    });
    plain.send_all(["BLPOP jobs 4", "XREAD BLOCK 1 STREAMS events 0"]);
    tracking.send("BLPOP jobs 4");
    wait_blocked(fleet.master(), 2);
    fleet.master().call("CLIENT PAUSE 600000 WRITE");
    assert!([plain.receive(), plain.receive(), tracking.receive()].iter().all(Value::is_null));
    assert_eq!(tracking.call("GET warm"), "up");
}
