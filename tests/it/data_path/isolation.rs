//! One client's command does not stall the others.

use super::*;

#[test]
fn behind_a_runaway_script_others_get_busy_and_the_kill_gets_through() {
    for flavor in Flavor::ALL {
        let server = Server::builder().flavor(flavor).config("lua-time-limit 50");
        let Pair { server, proxy } =
            Pair::with(server, |config| config.top("threads", 1).group("down-after", "300ms"));
        let [mut victim, mut other, mut selector] = [(); 3].map(|()| proxy.client());
        assert_eq!([victim.call("EVAL return(1) 0"), other.call("INCR n")], [1, 1]);
        assert_eq!(selector.call("SELECT 1"), "OK");
        victim.send(["EVAL", "while true do end", "0"]);
        server.wait_for_log("low script detected");
        // Past `down-after` too.
        holds_for(std::time::Duration::from_millis(700), "the others to get BUSY", || {
            let replies = other.pipeline(["GET n", "INCR n", "EVAL return(1) 0", "GET n"]);
            replies.iter().all(|reply| reply.is_error("BUSY"))
        });
        selector.call("GET n").assert_error("BUSY");
        assert_eq!(selector.call("SCRIPT KILL"), "OK", "{flavor:?}");
        victim.receive().assert_error("ERR");
        assert_eq!(other.call("INCR n"), 2);
    }
}

#[test]
fn a_paused_write_holds_up_no_read_of_another_client() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    let [mut writer, mut reader] = [(); 2].map(|()| proxy.client());
    assert_eq!([writer.call("SET k 1"), reader.call("SET j 1")], ["OK"; 2]);
    server.call("CLIENT PAUSE 600000 WRITE");
    // In one batch, so that the read is behind the write.
    proxy.freeze();
    writer.send_all(["SET k 2", "GET k"]);
    reader.send("GET k");
    proxy.thaw();
    assert_eq!([reader.receive(), reader.call("GET k")], ["1", "1"]);
    server.call("CLIENT UNPAUSE");
    assert_eq!([writer.receive(), writer.receive()], ["OK", "2"]);
}

#[test]
fn a_request_that_has_had_a_large_reply_leaves_the_shared_connection() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    server.call("SETRANGE big 4000000 x");
    let [mut first, mut second] = [(); 2].map(|()| proxy.client());
    assert_eq!([first.call("PING"), second.call("PING")], ["PONG"; 2]);
    assert_eq!(first.call("GET big").bytes().len(), 4_000_001);
    let mut monitor = server.client();
    monitor.call("MONITOR");
    second.call("GET big");
    second.call("ECHO small");
    let mut lines = std::iter::repeat_with(|| monitor.receive().text().to_owned());
    let [large, small] =
        ["big", "small"].map(|word| lines.find(|line| line.contains(word)).unwrap());
    assert_ne!(large.split([' ', ']']).nth(2), small.split([' ', ']']).nth(2));
}
