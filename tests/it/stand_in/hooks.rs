//! `notification-script` and `client-reconfig-script`.

use tempfile::TempDir;

use super::*;

/// A script that notes its arguments, and then runs `rest`.
struct Recorder {
    directory: TempDir,
    path: String,
}

impl Recorder {
    fn new(rest: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let body = format!("IFS='|'; echo \"$*\" >> \"$0.log\"; {rest}");
        let path = write_script(directory.path().join("hook"), &body).display().to_string();
        Self { directory, path }
    }

    fn calls(&self) -> Vec<String> {
        let log = fs::read_to_string(self.directory.path().join("hook.log")).unwrap_or_default();
        log.lines().map(str::to_owned).collect()
    }

    #[track_caller]
    fn wait_for(&self, call: &str) {
        wait_until(&format!("a call with {call}"), || self.calls().iter().any(|made| made == call));
    }

    fn as_both_hooks(&self, builder: SentinelBuilder) -> SentinelBuilder {
        let line = |kind: &str| format!("sentinel {kind}-script mymaster {}", self.path);
        builder.config(line("notification")).config(line("client-reconfig"))
    }
}

#[test]
fn a_failover_calls_them_with_stocks_arguments_from_either_kind_of_file() {
    let [of_stock, of_conf, of_toml] = [(); 3].map(|()| Recorder::new(""));
    let mut fleet = Fleet::builder().quorum(2).start();
    let from = fleet.nodes[0].address();
    fleet.sentinels.push(of_stock.as_both_hooks(Sentinel::monitoring(from)).start());
    fleet.sentinels.push(of_conf.as_both_hooks(Sentinel::monitoring(from).stand_in()).start());
    let config = fleet.peer().group("notification-script", of_toml.path.as_str());
    fleet.peers.push(config.group("client-reconfig-script", of_toml.path.as_str()).start());
    fleet.wait_settled();
    fleet.switch_over();

    let (old, new) = (from.port(), fleet.master().address().port());
    for (recorder, role) in [(&of_stock, "observer"), (&of_conf, "observer"), (&of_toml, "leader")]
    {
        recorder.wait_for(&format!("+monitor|master mymaster 127.0.0.1 {old} quorum 2"));
        recorder.wait_for(&format!("+switch-master|mymaster 127.0.0.1 {old} 127.0.0.1 {new}"));
        recorder.wait_for(&format!("mymaster|{role}|start|127.0.0.1|{old}|127.0.0.1|{new}"));
        let calls = recorder.calls();
        assert_eq!(calls.iter().filter(|call| call.contains("|start|")).count(), 1);
        assert!(
            !calls.iter().any(|call| call.starts_with("+slave|") || call.starts_with("+sentinel|"))
        );
    }
}

/// A Sentinel whose every `SENTINEL SET` calls the recorder, and a subscriber to its failures.
fn notifying(program: PathBuf, recorder: &Recorder, timers: &str) -> (Sentinel, Client) {
    let voter = run(program, "sentinel deny-scripts-reconfig no");
    let mut failures = voter.client();
    failures.call("PSUBSCRIBE -script-*");
    for request in [
        format!("SENTINEL DEBUG default-down-after 86400000 {timers}"),
        format!("SENTINEL MONITOR m 127.0.0.1 {} 1", free_port()),
        format!("SENTINEL SET m notification-script {}", recorder.path),
    ] {
        assert_eq!(voter.call(request), "OK");
    }
    (voter, failures)
}

#[test]
fn exit_status_1_is_tried_ten_times_and_any_other_once_as_by_stock() {
    for program in [Flavor::Redis7.binary(), proxy_binary()] {
        for (status, tries) in [(1, 10), (2, 1)] {
            let recorder = Recorder::new(&format!("exit {status}"));
            let (_voter, mut failures) =
                notifying(program.clone(), &recorder, "script-retry-delay 1");
            assert_eq!(failures.receive()[3], format!("{} 0 {status}", recorder.path));
            assert_eq!(recorder.calls().len(), tries);
        }
    }
}

#[test]
fn a_hook_that_outlasts_the_limit_is_killed_and_waits_for_another_try() {
    let recorder = Recorder::new("exec sleep 60");
    let (voter, mut failures) = notifying(proxy_binary(), &recorder, "script-max-runtime 200");
    let timeout = failures.receive();
    assert_eq!(timeout[2], "-script-timeout");
    let job = wait_for("the retry to be scheduled", || {
        Some(voter.call("SENTINEL PENDING-SCRIPTS")[0].clone())
            .filter(|job| job["flags"] == "scheduled")
    });
    assert_eq!((job["argv"][1].text(), job["retry-num"].int()), ("+set", 1));
    assert!((1..=30_000).contains(&job["run-delay"].int()));
    assert!(!Path::new("/proc").join(timeout[3].text().rsplit(' ').next().unwrap()).exists());
}

#[test]
fn no_shell_sees_an_argument_and_the_queue_is_bounded() {
    // Each waits for as long as its script is there, so none outlives the test.
    let recorder = Recorder::new("while [ -e \"$0\" ]; do sleep 1; done");
    let (voter, _failures) = notifying(proxy_binary(), &recorder, "");
    let mut client = voter.client();
    assert_eq!(client.call(["SENTINEL", "SET", "m", "auth-user", "$(touch made); 'a b'"]), "OK");
    wait_until("the call", || {
        recorder.calls().iter().any(|call| call.ends_with("$(touch made); 'a b'"))
    });
    assert!(!voter.path("made").exists());

    assert_eq!(client.call(format!("SENTINEL SET m {}", "quorum 1 ".repeat(300))), "OK");
    wait_until("sixteen to run", || client.info("sentinel_running_scripts").unwrap() == "16");
    assert_eq!(client.info("sentinel_scripts_queue_length").unwrap(), "256");
}
