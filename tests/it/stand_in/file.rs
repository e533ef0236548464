//! Reading a `sentinel.conf`, and writing it back.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixStream;

use super::*;
use crate::ops::pki::Pki;

fn refusal(files: &[(&str, &str)], arguments: &[&str]) -> String {
    let mut command = Command::new(proxy_binary());
    command.args([FILE, "--bind", "127.0.0.1", "--port", &free_port().to_string(), "--sentinel"]);
    command.args(arguments);
    let mut process = Process::spawn_with_files("a refused start", command, files);
    assert_eq!(process.wait_for_exit().code(), Some(1));
    assert_eq!(fs::read_to_string(process.path(FILE)).unwrap(), files[0].1);
    process.log()
}

fn identity(voter: &Sentinel) -> [Value; 4] {
    let master = voter.call("SENTINEL MASTER mymaster");
    let field = |name: &str| master[name].clone();
    [
        voter.call("SENTINEL MYID"),
        field("config-epoch"),
        field("port"),
        field("num-other-sentinels"),
    ]
}

#[test]
fn every_stock_release_goes_on_from_what_we_wrote_after_a_failover() {
    let mut fleet = fleet_of(3, |builder| builder.config("# mine\nmaxmemory   1gb"));
    let old = fleet.kill_master();
    fleet.wait_settled();
    let master = fleet.master().address();
    assert_ne!(master, fleet.nodes[old].address());
    let ours = &fleet.sentinels[0];
    let line = format!("sentinel monitor mymaster 127.0.0.1 {} 2\n", master.port());
    wait_until("the monitor line to name the new master", || ours.file().contains(&line));
    let (expected, file) = (identity(ours), ours.file());
    assert!(expected[1].int() > 0);
    assert_has(&file, &["# mine\nmaxmemory   1gb\n"]);
    assert!(file.find(&line) < file.find("# mine"), "it is rewritten where it stood:\n{file}");

    fleet.sentinels.clear();
    for flavor in Flavor::ALL {
        let mut stock = run(flavor.binary(), &file);
        assert_eq!(identity(&stock), expected, "{flavor:?}");
        stock.kill();
        assert_eq!(identity(&run(proxy_binary(), &stock.file())), expected, "back from {flavor:?}");
    }
}

#[test]
fn a_vote_is_in_the_file_before_it_is_told_and_none_is_given_while_it_cannot_be() {
    let master = Server::start();
    let mut ours = run(proxy_binary(), &monitor_line(master.address()));
    let vote = |voter: &Sentinel, epoch: u64, letter: &str| {
        let (port, id) = (master.address().port(), letter.repeat(40));
        let reply =
            voter.call(format!("SENTINEL is-master-down-by-addr 127.0.0.1 {port} {epoch} {id}"));
        reply[1] == id
    };
    assert!(vote(&ours, 7, "a"));
    assert_has(&ours.file(), &["sentinel leader-epoch mymaster 7\n", "sentinel current-epoch 7\n"]);
    ours.restart();
    assert!(!vote(&ours, 7, "b"));

    let draft = ours.path("sentinel.conf.proxy-draft");
    wait_until("the draft's name to be taken", || fs::create_dir(&draft).is_ok());
    assert!(!vote(&ours, 8, "b"));
    ours.call("SENTINEL FLUSHCONFIG").assert_error("ERR Failed to save config");
    fs::remove_dir(draft).unwrap();
    assert!(vote(&ours, 9, "b"));
}

#[test]
fn the_file_keeps_its_link_its_mode_and_edits_made_meanwhile_and_comes_back_if_deleted() {
    let mut ours = run(proxy_binary(), &monitor_line(free_address()));
    ours.kill();
    let (link, real) = (ours.path(FILE), ours.path("real.conf"));
    fs::rename(&link, &real).unwrap();
    symlink(&real, &link).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    ours.restart();
    fs::File::options().append(true).open(&real).unwrap().write_all(b"# caf\xe9").unwrap();
    let before = fs::File::open(&real).unwrap();
    assert_eq!(ours.call(["SENTINEL", "SET", "mymaster", "auth-pass", "a \"b\"\nport 1"]), "OK");
    let metadata = fs::metadata(&real).unwrap();
    assert!(link.is_symlink() && metadata.ino() != before.metadata().unwrap().ino());
    assert_eq!(metadata.mode() & 0o777, 0o640);
    let content = fs::read(&real).unwrap();
    assert!(
        content.ends_with(b"# caf\xe9\nsentinel auth-pass mymaster \"a \\x22b\\x22\\x0aport 1\"\n")
    );

    fs::remove_file(&link).unwrap();
    assert_eq!(ours.call("SENTINEL FLUSHCONFIG"), "OK");
    assert_eq!(fs::read(&link).unwrap(), content);
}

#[test]
fn a_file_that_is_mounted_by_itself_is_overwritten() {
    let address = free_address();
    let mut command = Command::new("unshare");
    let script = "mount --bind sentinel.conf sentinel.conf && exec \"$0\" sentinel.conf --sentinel";
    command.args(["--mount", "sh", "-c", script]).arg(proxy_binary());
    let file = format!("bind 127.0.0.1\nport {}\n{}", address.port(), monitor_line(free_address()));
    let ours = Sentinel::launch(command, &[(FILE, &file)], address, None);
    assert_eq!(ours.call("SENTINEL REMOVE mymaster"), "OK");
    assert!(!ours.file().contains("mymaster") && ours.file().contains("sentinel myid"));
    ours.wait_for_log("is overwritten");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved_and_then_suits_stock() {
    let text =
        format!("# café\n{}sentinel parallel-syncs mymaster 4", monitor_line(free_address()));
    let windows = text.replace('\n', "\r\n");
    let saved: [Vec<u8>; 4] = [
        windows.clone().into(),
        text.replace('\n', "\r").into(),
        format!("\u{feff}{text}").into(),
        format!("\u{feff}{windows}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    let mut ours = run(proxy_binary(), "");
    for bytes in saved {
        ours.kill();
        fs::write(ours.path(FILE), bytes).unwrap();
        ours.restart();
        let stock = run(Flavor::Redis7.binary(), &ours.file());
        for voter in [&ours, &stock] {
            assert_eq!(voter.call("SENTINEL MASTER mymaster")["parallel-syncs"], "4");
        }
        assert_has(&ours.file(), &["# café"]);
    }
}

#[test]
fn includes_and_options_apply_in_stocks_order_and_paths_start_at_dir() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
    write("1.inc", "sentinel parallel-syncs mymaster 2\nsentinel announce-port 1\n");
    write(
        "2.inc",
        &format!("sentinel parallel-syncs mymaster 3\n{}", monitor_line(free_address())),
    );
    write("users.acl", "user ann on");
    let file = format!("dir {:?}\ninclude *.inc\naclfile users.acl\nport 1\n", directory.path());
    for program in [Flavor::Redis7.binary(), proxy_binary()] {
        let address = free_address();
        let mut command = Command::new(&program);
        command.args([FILE, &format!("--port {}", address.port()), "--bind", "127.0.0.1"]);
        command.args(["--sentinel", "announce-port", "2", "--requirepass", "--word"]);
        let mut voter = Sentinel::launch(command, &[(FILE, &file)], address, None);
        assert_eq!(voter.call("SENTINEL MASTER mymaster")["parallel-syncs"], "3");
        assert_eq!(voter.call("SENTINEL CONFIG GET announce-port")[1], "2");
        assert_eq!(voter.call("ACL USERS"), ["ann", "default"]);
        assert_has(&voter.file(), &[&format!("\nport {}\n", address.port()), "sentinel monitor"]);
        // Stock cannot: it now finds the master in both files.
        if program == proxy_binary() {
            voter.restart();
            assert_eq!(voter.call("ROLE")[1], [MASTER_NAME]);
        }
    }
}

#[test]
fn it_listens_on_every_address_and_on_no_port_that_was_not_asked_for() {
    let (address, pki, tls_port) = (free_address(), Pki::new(), free_port());
    let port = address.port();
    let file = format!(
        "bind 127.0.0.1 127.0.0.2 ::1 -192.0.2.99\nport {port}\nunixsocket voter.sock\n\
         unixsocketperm 660\n{}\n{}",
        pki.redis_config(tls_port),
        monitor_line(free_address())
    );
    let mut command = Command::new(proxy_binary());
    command.args([FILE, "--sentinel"]);
    let ours = Sentinel::launch(command, &[(FILE, &file)], address, None);
    for host in ["127.0.0.2", "[::1]"] {
        assert_eq!(Client::connect(format!("{host}:{port}").parse().unwrap()).call("PING"), "PONG");
    }
    assert!(Client::try_connect(([127, 0, 0, 3], port).into()).is_err());
    UnixStream::connect(ours.path("voter.sock")).unwrap();
    assert_eq!(fs::metadata(ours.path("voter.sock")).unwrap().mode() & 0o777, 0o660);
    let sockets =
        output_of(Command::new("ss").args(["--no-header", "--listening", "--tcp", "--processes"]));
    assert_eq!(
        sockets.matches(&format!("pid={},", ours.pid())).count(),
        2 * 6,
        "each is held twice"
    );
}

#[test]
fn a_mistake_stops_the_start_with_its_place_and_leaves_the_file_alone() {
    let monitor = monitor_line(free_address());
    for (line, cause) in [
        ("requirepas hunter2", "did you mean `requirepass`"),
        ("auth-pass mymaster hunter2", "put the word `sentinel` before it"),
        ("sentinel auth-pas mymaster hunter2", "unknown directive `sentinel auth-pas`"),
        ("sentinel notification-script mymaster /absent", "not an executable file"),
        ("user ann on >hunter2 +get", "Unknown command or category name in ACL: +get"),
        ("include sentinel.conf", "seems to include itself"),
        ("include absent.conf", "cannot include"),
        ("daemonize maybe", "write yes or no"),
        (monitor.trim(), "monitored twice"),
    ] {
        let errors = refusal(&[(FILE, &format!("{monitor}{line}\n"))], &[]);
        assert_has(&errors, &["line 2", cause, "Fix: "]);
        assert!(!errors.contains("hunter2"), "{errors}");
    }
    let twice = "user default on >hunter2 +@all\nuser default on nopass +@all";
    assert_has(&refusal(&[(FILE, twice)], &[]), &["line 2", "defined twice"]);
    assert_has(
        &refusal(&[(FILE, "aclfile acl"), ("acl", twice)], &[]),
        &["line 2", "defined twice"],
    );
    let included = refusal(&[(FILE, "include other.conf"), ("other.conf", "\nport x")], &[]);
    assert_has(&included, &["other.conf, line 2"]);
    assert_has(&refusal(&[(FILE, "")], &["--timeout", "x"]), &["on the command line"]);
    assert_has(&refusal(&[(FILE, "")], &["--proxy-lissen", "1"]), &["--proxy-lissen", "listen"]);
    assert_has(&refusal(&[(FILE, "tls-replication yes")], &[]), &["tls-ca-cert-file"]);
    assert_has(&refusal(&[(FILE, "dir /absent")], &[]), &["/absent is not a directory"]);
}

#[test]
fn a_server_directive_is_accepted_and_one_that_is_not_honoured_is_named() {
    let file = "save 900 1\nsyslog-enabled yes\ntls-protocols TLSv1.3\nrename-command SHUTDOWN \"\"\n\
                rename-command ROLE part\ntimeout 1\n";
    let ours = run(proxy_binary(), file);
    ours.wait_for_log("mean nothing to a Sentinel: save");
    assert_has(
        &ours.log(),
        &["line 2: `syslog-enabled` is not honoured", "line 3: `tls-protocols`"],
    );
    for request in ["SHUTDOWN", "ROLE"] {
        ours.call(request).assert_error("ERR unknown command");
    }
    assert_eq!(ours.call("PART")[0], "sentinel");
    ours.client().assert_closed();
}

#[test]
fn every_directive_of_every_stock_server_is_accepted() {
    for flavor in Flavor::ALL {
        let server = Server::builder().flavor(flavor).start();
        let settings = server.call("CONFIG GET *");
        let line = |pair: &[Value]| format!("{} {:?}\n", pair[0].text(), pair[1].text());
        let file: String = settings.items().chunks(2).map(line).collect();
        assert!(file.lines().count() > 100);
        let ours = run(proxy_binary(), &file);
        ours.wait_for_log("mean nothing to a Sentinel");
        assert!(!ours.log().contains("not honoured"), "{flavor:?}");
    }
}

#[test]
fn an_included_file_undoes_no_vote_and_no_change() {
    let (master, id) = (free_address(), "a".repeat(40));
    let shared = "sentinel current-epoch 0\nsentinel leader-epoch mymaster 0\nsentinel parallel-syncs mymaster 7\n";
    let file = format!("{}{shared}include more.conf\n", monitor_line(master));
    let more = format!("{shared}user bob on\n");
    let mut ours = run_with(proxy_binary(), &[(FILE, &file), ("more.conf", &more)], None);
    let vote =
        |id: &str| format!("SENTINEL is-master-down-by-addr 127.0.0.1 {} 12 {id}", master.port());
    assert_eq!(ours.call(vote(&id))[1], id);
    assert_eq!(
        ours.client().pipeline(["SENTINEL SET mymaster parallel-syncs 3", "ACL SETUSER ann"]),
        ["OK"; 2]
    );
    ours.call("ACL DELUSER bob").assert_error("ERR 'bob' is defined in an included file");
    ours.restart();
    assert_eq!(ours.call(vote(&"b".repeat(40)))[1], "*");
    assert_eq!(ours.call("SENTINEL MASTER mymaster")["parallel-syncs"], "3");
    let stock =
        run_with(Flavor::Redis7.binary(), &[(FILE, &ours.file()), ("more.conf", &more)], None);
    assert_eq!(stock.call("ACL USERS"), ["ann", "bob", "default"]);

    assert_eq!(ours.call("SENTINEL REMOVE mymaster"), "OK");
    ours.restart();
    ours.wait_for_log("a master that is not monitored");
}

#[test]
fn no_rewrite_opens_the_port_or_undoes_the_operators_work() {
    let address = free_address();
    let mut command = Command::new(proxy_binary());
    command.args([FILE, "--user", "default", "on", ">word", "+@all", "--sentinel"]);
    let file = format!("bind 127.0.0.1\nport {}\nloglevel notice\n", address.port());
    let files = [(FILE, file.as_str()), ("sentinel.conf.new", "staged")];
    let ours = Sentinel::launch(command, &files, address, Some("word"));
    run(proxy_binary(), &ours.file()).call("PING").assert_error("NOAUTH");
    assert!(ours.path("sentinel.conf.new").exists());

    let edited = ours.file().replace("notice", "debug");
    for content in [edited.as_str(), ""] {
        fs::write(ours.path(FILE), content).unwrap();
        assert_eq!(ours.call("SENTINEL FLUSHCONFIG"), "OK");
        assert_eq!(ours.file(), edited);
    }
    ours.call(["ACL", "SETUSER", "ann", "(~a) +ping)"]).assert_error("ERR Error in ACL SETUSER");
    assert_eq!(ours.call("SENTINEL CONFIG SET loglevel nothing"), "OK");
    run(Flavor::Redis7.binary(), &ours.file()).call("PING").assert_error("NOAUTH");

    run(proxy_binary(), "user default on nopass +@all\nrequirepass word")
        .wait_for_log("the port is open");
}

#[test]
fn reset_does_not_put_off_the_time_to_log_in() {
    let config = ProxyConfig::peer([free_address()]).set("sentinel", "password", "word");
    let proxy = config.set("limits", "handshake-timeout", "1s").start_unready();
    let mut client = Client::connect(proxy.sentinel_address());
    wait_until("the connection to be closed", || client.try_call("RESET").is_err());
}
