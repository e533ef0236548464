//! A connection's state is what it would be direct.

use super::*;

#[test]
fn wait_does_not_vouch_for_a_write_that_a_crash_took() {
    let mut fleet = Fleet::builder().peers(3).start();
    let proxy = fleet.observer().group("write-lease", "0s").start();
    let mut client = proxy.client();
    assert_eq!(client.call("SET a 1"), "OK");
    fleet.kill_master();
    assert_eq!(client.pipeline(["SET b 1", "WAIT 1 0"])[1], 0);
    assert_eq!(client.pipeline(["SET c 1", "WAIT 1 0"])[1], 1, "it has been told");
}

#[test]
fn a_database_stays_selected_for_a_user_that_may_not_select() {
    for flavor in Flavor::ALL {
        let Pair { server, proxy } = Pair::sharing(
            Server::builder().flavor(flavor).config("user app on >pw ~* +@all -select"),
        );
        server.client().pipeline(["SELECT 9", "SET k nine"]);
        let mut client = proxy.client();
        assert_eq!(
            client.pipeline(["SELECT 9", "AUTH app pw", "GET k", "ACL WHOAMI"]),
            ["OK", "OK", "nine", "app"]
        );
        client.call("SELECT 1").assert_error("NOPERM");
        assert_eq!(client.pipeline(["WATCH k", "GET k"])[1], "nine");
    }
}

#[test]
fn client_reply_off_mutes_no_confirmation() {
    let Pair { server, proxy } =
        Pair::with(Server::builder().flavor(Flavor::Redis8), |config| config);
    for client in [server.client(), proxy.client()] {
        let mut client = client.resp3();
        client.send_all(["CLIENT REPLY OFF", "SUBSCRIBE room", "PING", "UNSUBSCRIBE"]);
        assert_eq!([&client.receive()[0], &client.receive()[0]], [&"subscribe", &"unsubscribe"]);
    }
}

#[test]
fn evalsha_runs_inside_multi_for_a_user_that_may_not_eval() {
    let Pair { server, proxy } =
        Pair::sharing(Server::builder().config("user app on >pw ~* +@all -eval"));
    let mut client = proxy.client();
    let call = format!("EVALSHA {} 0", client.call("SCRIPT LOAD return(7)").text());
    assert_eq!(client.call("AUTH app pw"), "OK");
    server.call("SCRIPT FLUSH");
    assert_eq!(client.pipeline(["MULTI", &call, "EXEC"])[2], [7]);
    server.call("SCRIPT FLUSH");
    assert_eq!(["MULTI", &call, "EXEC"].map(|request| client.call(request))[2], [7]);
}

#[test]
fn a_modules_state_stays_with_its_client() {
    let server = Server::builder().config("enable-module-command yes").start();
    assert_eq!(server.call(["MODULE", "LOAD", &compile_module(&server)]), "OK");
    let proxy = ProxyConfig::observer([server.address()]).top("threads", 1).start();
    let [mut first, mut second] = [(); 2].map(|()| proxy.client());
    for count in 1..=3 {
        assert_eq!([first.call("COUNTER.OWN"), second.call("COUNTER.OWN")], [count; 2]);
    }
    drop(second);
    assert_eq!(proxy.client().call("COUNTER.OWN"), 1);
    server.call("CLIENT KILL TYPE normal");
    first.assert_closed();
}

#[test]
fn a_whole_transaction_and_a_pop_that_finds_a_job_need_no_link_of_their_own() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    let mut client = proxy.client();
    assert_eq!(client.pipeline(["PING", "MULTI", "RPUSH jobs a b", "EXEC"])[3], [2]);
    assert_eq!(client.call("BRPOP jobs 0"), ["jobs", "b"]);
    client.call("BRPOP jobs soon").assert_error("ERR timeout");
    let lines = server.call("CLIENT LIST");
    let with = |command: &str| lines.text().lines().filter(|line| line.contains(command)).count();
    assert_eq!((with("cmd=exec"), server.calls("exec")), (2, 2), "{lines:?}");
}

#[test]
fn a_monitoring_user_without_command_is_enough_to_serve() {
    let server =
        Server::builder().config("user monitor on >pw allchannels +ping +info +subscribe +publish");
    let Pair { server: _server, proxy } =
        Pair::with(server, |config| config.group("username", "monitor").group("password", "pw"));
    let mut client = proxy.client();
    assert_eq!(client.pipeline(["SELECT 2", "SET k 1", "GET k", "LOLWUT"])[2], "1");
    assert_eq!(["MULTI", "INCR k", "EXEC"].map(|request| client.call(request))[2], [2]);
    proxy.wait_for_log("+command");
}

#[test]
fn a_client_does_not_depend_on_a_user_that_it_has_left() {
    let users = "user first on >pw ~* +select\nuser second on >pw ~* +@all";
    let Pair { server, proxy } = Pair::sharing(Server::builder().config(users));
    let mut client = proxy.client();
    assert_eq!(
        client.pipeline(["AUTH first pw", "SELECT 1", "AUTH second pw", "CLIENT NO-EVICT ON"]),
        ["OK"; 4]
    );
    server.call("ACL DELUSER first");
    assert_eq!(client.call("WATCH k"), "OK");
}

#[test]
fn a_script_is_loaded_once_for_a_transaction_however_often_it_is_called() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    let mut client = proxy.client();
    let call = format!("EVALSHA {} 0", client.call("SCRIPT LOAD return(7)").text());
    assert_eq!(client.call("MULTI"), "OK");
    client.pipeline(vec![call; 100]);
    assert_eq!(client.call("EXEC").items().len(), 100);
    assert_eq!(server.calls("script|load"), 2);
}

#[test]
fn a_flushed_script_is_not_brought_back_by_a_later_load() {
    let Pair { server: _server, proxy } = Pair::sharing(Server::builder());
    let mut client = proxy.client();
    let call = format!("EVALSHA {} 0", client.call("SCRIPT LOAD return(2)").text());
    assert_eq!(client.call(call.as_str()), 2);
    assert_eq!(client.call("SCRIPT FLUSH"), "OK");
    client.pipeline([call.as_str(), "SCRIPT LOAD return(2)"])[0].assert_error("NOSCRIPT");
}
