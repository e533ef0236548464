//! `proxy check`, and what it says about a bad file.

use std::fs;
use std::process::{Command, Output};

use super::*;

const GROUP: &str =
    "[[master]]\nname = \"m\"\nlisten = \"127.0.0.1:6380\"\nnodes = [\"db:6379\"]\n";

fn check(content: impl AsRef<[u8]>) -> Output {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("proxy.toml"), content).unwrap();
    let mut output = proxy_in(directory.path(), &["check", "--config", "proxy.toml"]);
    let text = String::from_utf8(output.stdout).unwrap();
    output.stdout = text.replace(directory.path().to_str().unwrap(), "DIR").into();
    output
}

fn effective(content: &str) -> toml::Table {
    stdout(check(content)).parse().unwrap()
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let shown = stdout(check(format!("[sentinel]\n{GROUP}")));
    let expected = r#"protected-mode = true
        role = "peer"
        listen = "127.0.0.1:26379"
        state-file = "DIR/proxy.state"
        listen = "127.0.0.1:9121"
        quorum = 2
        down-after = "5s"
        failover-timeout = "60s"
        parallel-syncs = 1
        min-replicas-to-write = 0
        min-replicas-max-lag = "10s"
        write-lease = "500ms"
        ack-replicas = 0
        hold = "10s""#;
    assert_has(&shown, &expected.lines().map(str::trim).collect::<Vec<_>>());
    assert_has(&stdout(check(GROUP)), &["role = \"observer\""]);
    assert_has(&stdout(check(format!("{GROUP}down-after = '200ms'"))), &["lease = \"100ms\""]);
    assert_eq!(stdout(check(&shown)).replace("DIR/DIR", "DIR"), shown, "it reads its own output");
}

#[test]
fn the_example_and_the_manual_show_the_real_defaults() {
    let example = fs::read_to_string(repository("config/proxy.toml")).unwrap();
    let mut in_example_table = false;
    let uncommented = example.lines().map(|line| {
        let setting =
            line.strip_prefix("# ").filter(|it| it.starts_with('[') || it.contains(" = "));
        if line.trim_start_matches("# ").starts_with('[') {
            in_example_table = line.contains("# example");
        }
        setting.filter(|it| !in_example_table && !it.contains("# example")).unwrap_or(line)
    });
    let uncommented = uncommented.collect::<Vec<_>>().join("\n");
    assert_has(&uncommented, &["\nhold =", "\nmax-clients ="]);
    assert_eq!(effective(&uncommented), effective(&example));

    let manual = fs::read_to_string(repository("docs/configuration.md")).unwrap();
    let tables =
        "zzz = 1\n[admin]\nzzz = 1\n[log]\nzzz = 1\n[limits]\nzzz = 1\n[sentinel]\nzzz = 1\n";
    let tls = "zzz = 1\n[master.listen-tls]\nzzz = 1\n[master.connect-tls]\nzzz = 1\n";
    let errors = stderr(check(format!("{tables}{GROUP}{tls}")), 2);
    let lists: Vec<_> = errors.lines().filter_map(|it| it.split_once("keys here are ")).collect();
    assert_eq!(lists.len(), 8);
    for key in lists.iter().flat_map(|(_, keys)| keys.split(", ")) {
        let forms = [format!("`{key}`"), format!("[{key}]")];
        assert!(forms.iter().any(|it| manual.contains(it)), "{key} is not in the manual");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = format!("# café\n{GROUP}");
    let utf16 = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 4] = [
        format!("\u{feff}{text}").into(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        utf16.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [b"# caf\xe9\r\n", GROUP.as_bytes()].concat(),
    ];
    for bytes in saved {
        assert_eq!(stdout(check(bytes)), stdout(check(&text)));
    }
    let guess = check([GROUP.as_bytes(), b"password = \"caf\xe9\"\n"].concat());
    assert_has(&stderr(guess, 2), &["line 5", "save the file as UTF-8"]);
}

#[test]
fn values_are_taken_as_people_type_them() {
    let typed = "protected_mode = 'yes'\n[master]\nname = 'm'\nlisten = 6380\nnodes = 'db'\n\
                 min-slaves-to-write = '1'\nhold = '1.5 seconds'\n[limits]\nheld-size = '1mb'";
    let plain = "min-replicas-to-write = 1\nhold = '1500ms'\n[limits]\nheld-size = '1MiB'";
    assert_eq!(effective(typed), effective(&format!("{GROUP}{plain}")));
}

#[test]
fn a_mistake_gets_its_line_its_cause_and_a_fix() {
    let mistakes = [
        ("quorom = 2", 5, "unknown key `quorom`", "did you mean `quorum`?"),
        ("down-after-milliseconds = 5", 5, "unknown key", "`down-after`"),
        ("threads = 2", 5, "unknown key", "move it above the first table"),
        ("down-after = 5000", 5, "5000 has no unit", "\"5000ms\""),
        ("hold = 5s", 5, "not valid TOML", "in quotes"),
        ("hold = “5s”", 5, "not valid TOML", "curly quotes"),
        ("quorum = 0", 5, "`quorum`", "1 or more"),
        ("down-after = '1s'\nwrite-lease = '2s'", 6, "longer than `down-after`", "\"500ms\""),
        ("read-listen = '0.0.0.0:6380'", 5, "also used on line 3", "a port of its own"),
        ("sentinels = [\n'a:1',\n'b:99999']", 7, "port is not a number", "host:port"),
        ("username = 'ann'", 5, "has no password", "`password-file`"),
        ("password = 'a'\npassword-env = 'B'", 6, "both `password` and", "keep one"),
        ("password-file = 'absent'", 5, "No such file", "create it"),
        ("min-slaves-to-write = 1\nmin-replicas-to-write = 2", 6, "set twice", "remove one"),
        ("[limits]\nheld-size = 64", 6, "64 has no unit", "\"64MiB\""),
        ("[sentinel]\nlisten = '/run/voter'", 6, "Unix socket", "IP address"),
        ("[sentinel]\nusername = 'a'\npassword = ''", 7, "empty password", "same `password`"),
        ("[master.listen-tls]", 5, "needs a certificate", "`cert-file`"),
        ("[master.connect-tls]\nca-file = 'proxy.toml'", 5, "no usable certificate", "PEM"),
        ("[[cluster]]\nname = 'm'\nlisten = 1\nnodes = 'a'", 6, "two groups are named", "rename"),
        ("[[cluster]]\nname = 'c'\nlisten = 1", 5, "names no server", "add `nodes"),
        ("[[cluster]]\nname = 'c'\nlisten = 1\nnodes = '127.0.0.1:1'", 8, "of this proxy", "port"),
    ];
    for (lines, line, cause, fix) in mistakes {
        let errors = stderr(check(format!("{GROUP}{lines}")), 2);
        let (problem, advice) = errors.split_once(". Fix: ").expect(&errors);
        assert_has(problem, &[&format!("proxy.toml, line {line}: "), cause]);
        assert_has(advice, &[fix]);
    }
    let all_at_once = stderr(check(format!("{GROUP}hold = 1\nquorom = 2")), 2);
    assert_has(&all_at_once, &["line 5", "line 6"]);
}

#[test]
fn doubtful_settings_draw_warnings() {
    let impatient = format!("{GROUP}down-after = '30s'");
    assert_has(&stderr(check(impatient), 0), &["line 5", "give up before", "hold = \"35s\""]);
    let unset = format!("[sentinel]\nlisten = ':26379'\n{GROUP}sentinels = ['redis://:@a']");
    assert_has(&stderr(check(unset), 0), &["has no password"]);
    let homeless = format!("[sentinel]\nstate-file = 'absent/state'\n{GROUP}");
    assert_has(&stderr(check(homeless), 0), &["warning", "line 2", "absent does not exist"]);
    let exposed = format!("protected-mode = false\n[sentinel]\nlisten = ':26379'\n{GROUP}");
    assert_has(&stderr(check(exposed), 0), &["warning", "line 3", "can move the master"]);
}

#[test]
fn no_output_shows_a_secret() {
    let settings = [
        "password = 'hunter2'",
        "password = hunter2",
        "password = \"hunter2",
        "password = ['hunter2']",
        "pasword = 'hunter2'",
        "sentinels = ['redis://:hunter2@a:1']",
        "sentinels = ['redis://:hunter2@a:x']",
        "sentinels = ['redis://:hunter2']",
        "read-listen = 'redis://:hunter2@a:1'",
    ];
    for setting in settings {
        let output = check(format!("{GROUP}{setting}"));
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!printed.is_empty() && !printed.contains("hunter2"), "{printed}");
    }
}

#[test]
fn the_proxy_exits_with_2_on_a_bad_file() {
    let mut proxy = Proxy::spawn("[[master]]\n");
    assert_eq!(proxy.wait_for_exit().code(), Some(2));
    assert_has(&proxy.log(), &["line 1", "has no `name`"]);
    assert_has(
        &stderr(proxy_in(proxy.dir(), &["--config", "absent"]), 2),
        &["absent: cannot read"],
    );
}

#[test]
fn help_version_and_completions() {
    let run = |arguments: &[&str]| stdout(proxy_in(&repository(""), arguments));
    assert_has(&run(&["--help"]), &["Examples:", "switchover", "import"]);
    assert_eq!(run(&["--version"]), format!("proxy {}\n", env!("CARGO_PKG_VERSION")));
    let ask = "COMP_WORDS=(proxy sw) COMP_CWORD=1; _proxy proxy sw proxy; echo ${COMPREPLY[@]}";
    let script = run(&["completions", "bash"]) + ask;
    assert_eq!(
        stdout(Command::new("bash").args(["-c", &script]).output().unwrap()),
        "switchover\n"
    );
}

#[test]
fn variables_fill_addresses_and_paths_but_never_a_password() {
    let server = Server::builder().password("${WORD}").start();
    let (listen, admin) = (free_address(), free_address());
    let run = |login: &str, arguments: &[&str]| {
        let file = format!(
            "[admin]\nlisten = '${{ABSENT:-{admin}}}'\n[sentinel]\nrole = 'observer'\n\
             state-file = '${{WORD}}.state'\n[[master]]\nname = 'm'\nlisten = '127.0.0.1:${{PORT}}'\n{login}"
        );
        let mut command = Command::new(proxy_binary());
        command.args(arguments).env("WORD", "other").env("PORT", listen.port().to_string());
        command.env("NODE", server.address().to_string());
        command.env("NODES", format!("{},{}", server.address(), free_address()));
        Process::spawn_with_files("proxy", command, &[("proxy.toml", &file)])
    };
    for login in
        ["nodes = '${NODES}'\npassword = '${WORD}'", "nodes = ['redis://:${WORD}@${NODE}']"]
    {
        let proxy = run(login, &[]);
        proxy.wait_until_it("is ready", || {
            http_get(admin, "/readyz").is_ok_and(|page| page.status == 200)
        });
        assert!(
            Client::try_login(listen, Some("${WORD}")).is_ok()
                && proxy.path("other.state").exists()
        );
    }
    let mut check = run("nodes = ['${ABSENT}:6379']", &["check"]);
    assert_eq!(check.wait_for_exit().code(), Some(2));
    assert_has(&check.log(), &["line 9", "the variable ABSENT is not set"]);
}

#[test]
fn a_state_directory_that_cannot_be_written_fails_the_check() {
    use std::os::unix::fs::PermissionsExt;

    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("proxy.toml"), format!("[sentinel]\n{GROUP}")).unwrap();
    let check = |mode: u32| {
        fs::set_permissions(&directory, fs::Permissions::from_mode(mode)).unwrap();
        // Root may write anywhere, but not from a user namespace that does not map the owner.
        let mut command = Command::new("unshare");
        command
            .arg("--user")
            .arg(proxy_binary())
            .arg("check")
            .current_dir(&directory)
            .output()
            .unwrap()
    };
    assert_has(&stderr(check(0o555), 2), &["line 1", "cannot write to the state file's directory"]);
    stdout(check(0o755));
}
