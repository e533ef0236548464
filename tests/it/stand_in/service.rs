//! What init systems and configuration tools rely on.

use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;

use rustix::process::{Pid, kill_process};

use super::*;

/// Ends a daemon, which is nobody's child, if its pid file is still there.
struct Daemon(PathBuf);

impl Daemon {
    fn pid(&self) -> Option<i32> {
        fs::read_to_string(&self.0).ok()?.trim().parse().ok()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(pid) = self.pid().and_then(Pid::from_raw) {
            let _gone_already = kill_process(pid, Signal::KILL);
        }
    }
}

#[test]
fn linked_as_redis_sentinel_it_daemonizes_logs_to_its_file_and_obeys_shutdown() {
    let (directory, address) = (tempfile::tempdir().unwrap(), free_address());
    let path = |name: &str| directory.path().join(name);
    fs::create_dir(path("run")).unwrap();
    let file = format!(
        "bind 127.0.0.1\nport {}\ndaemonize yes\ndir run\npidfile voter.pid\nlogfile voter.log\n{}",
        address.port(),
        monitor_line(free_address())
    );
    fs::write(path(FILE), file).unwrap();
    let linked = |name: &str| {
        let _linked_before = symlink(proxy_binary(), path(name));
        let mut command = Command::new(path(name));
        command.current_dir(directory.path());
        command
    };
    assert_has(&output_of(linked("valkey-sentinel").arg("--version")), &["Redis server v=7.0.0"]);
    let daemon = Daemon(path("run/voter.pid"));
    assert_eq!(output_of(linked("redis-sentinel").arg(FILE)), "");
    let mut client = Client::connect(address);
    assert_eq!(client.info("process_id"), daemon.pid().map(|pid| pid.to_string()));

    let second = linked("redis-sentinel").arg(FILE).output().unwrap();
    assert_eq!(second.status.code(), Some(1));
    assert_has(&String::from_utf8_lossy(&second.stderr), &["already in use"]);

    let log = || fs::read_to_string(path("run/voter.log")).unwrap_or_default();
    wait_until("the log", || log().contains("+monitor master mymaster"));
    fs::rename(path("run/voter.log"), path("run/voter.log.1")).unwrap();
    client.send("SHUTDOWN");
    client.assert_closed();
    wait_until("the pid file to go", || daemon.pid().is_none());
    assert_has(&log(), &["stopped"]);
}

#[test]
fn supervised_by_systemd_it_stays_in_the_foreground_and_says_when_it_is_ready() {
    let (directory, address) = (tempfile::tempdir().unwrap(), free_address());
    let socket = directory.path().join("notify");
    let systemd = UnixDatagram::bind(&socket).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut command = Command::new(proxy_binary());
    command.args([FILE, "--sentinel", "--supervised", "systemd"]).env("NOTIFY_SOCKET", socket);
    let file = format!("bind 127.0.0.1\nport {}\ndaemonize yes\n", address.port());
    let mut process = Process::spawn_with_files("supervised", command, &[(FILE, &file)]);
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
    assert_eq!(Client::connect(address).info("process_id"), Some(process.pid().to_string()));
    process.signal(Signal::TERM);
    assert!(process.wait_for_exit().success());
}

#[test]
fn flags_and_variables_add_ports_that_the_file_never_mentions() {
    let [first, second] = [Server::start(), Server::start()];
    let [address, data, admin] = [(); 3].map(|()| free_address());
    let mut command = Command::new(proxy_binary());
    command.args([FILE, "--sentinel", "--proxy-listen", &data.to_string()]);
    command.env("SENTINEL_PROXY_ADMIN", admin.to_string());
    let file =
        format!("bind 127.0.0.1\nport {}\n{}", address.port(), monitor_line(first.address()));
    let ours = Sentinel::launch(command, &[(FILE, &file)], address, None);
    assert_eq!(Client::connect(data).call("SET key 1"), "OK");
    assert_eq!(first.call("GET key"), "1");
    wait_until("/readyz", || http_get(admin, "/readyz").is_ok_and(|page| page.status == 200));
    assert!(!ours.file().contains("proxy"));

    let mut status = Command::new(proxy_binary());
    status
        .args(["status", "--config"])
        .arg(ours.path(FILE))
        .env("SENTINEL_PROXY_ADMIN", admin.to_string());
    assert_has(&output_of(&mut status), &[&first.address().to_string()]);

    // The port belongs to its master's name, and never leads to another group's data.
    let monitor =
        |name: &str| format!("SENTINEL MONITOR {name} 127.0.0.1 {} 1", second.address().port());
    assert_eq!(
        ours.client().pipeline([monitor("other"), "SENTINEL REMOVE mymaster".into()]),
        ["OK"; 2]
    );
    wait_until("the data port to close", || Client::try_connect(data).is_err());
    assert_eq!(
        ours.client().pipeline(["SENTINEL REMOVE other".into(), monitor(MASTER_NAME)]),
        ["OK"; 2]
    );
    assert_eq!(Client::connect(data).call("SET key 2"), "OK");
    assert_eq!(second.call("GET key"), "2");
}
