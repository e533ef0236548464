//! The binary as users get it, built outside the checkout.

use super::*;

#[test]
fn the_release_archive_is_whole_and_repeatable() {
    let scratch = tempfile::tempdir().unwrap();
    // A debug build takes long to compress, so a script that runs it is packed in its place.
    let launcher = scratch.path().join("launcher");
    std::fs::write(&launcher, format!("#!/bin/sh\nexec {:?} \"$@\"\n", proxy_binary())).unwrap();
    let run = |program: &Path, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments).env("PROXY_BIN", &launcher).current_dir(&scratch);
        stdout(command.output().unwrap())
    };
    run("chmod".as_ref(), &["+x", "launcher"]);
    let [first, second] =
        ["first one", "second"].map(|into| run(&repository("scripts/release"), &[into]));
    let [first, second] = [first.trim_end(), second.trim_end()];
    assert!(std::fs::read(first).unwrap() == std::fs::read(second).unwrap());
    run("sh".as_ref(), &["-c", "cd second && sha256sum --check *.sha256"]);

    run("tar".as_ref(), &["-xzf", first, "--strip-components", "1"]);
    for file in ["LICENSE", "docs/runbook.md", "config/production.toml", "completions/proxy.bash"] {
        assert!(scratch.path().join(file).metadata().is_ok_and(|file| file.len() > 0), "{file}");
    }
    assert_has(&run(&scratch.path().join("proxy"), &["--version"]), &[env!("CARGO_PKG_VERSION")]);
}

#[test]
#[ignore = "builds the crate twice"]
fn long_an_installed_proxy_serves_through_a_failover() {
    let scratch = tempfile::tempdir().unwrap();
    let path = |name: &str| scratch.path().join(name).display().to_string();
    let cargo = |arguments: &[&str]| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(arguments).args(["--locked", "--target-dir", &path("target")]);
        stdout(cargo.current_dir(&scratch).output().unwrap());
    };
    let manifest = repository("Cargo.toml").display().to_string();
    cargo(&["package", "--allow-dirty", "--no-verify", "--manifest-path", &manifest]);
    let name = concat!(env!("CARGO_PKG_NAME"), "-", env!("CARGO_PKG_VERSION"));
    let archive = path(&format!("target/package/{name}.crate"));
    stdout(Command::new("tar").args(["-xzf", &archive, "-C", &path("")]).output().unwrap());
    cargo(&["install", "--debug", "--path", &path(name), "--root", &path("packaged")]);
    let url = format!("file://{}", env!("CARGO_MANIFEST_DIR"));
    cargo(&["install", "--debug", "--git", &url, "--root", &path("cloned")]);

    for root in ["packaged", "cloned"] {
        let mut fleet = Fleet::builder().start();
        // Runs the installed binary in place of the first argument, which is the built one.
        let script = format!("shift; exec {}/bin/proxy \"$@\"", path(root));
        let launcher = ["sh", "-c", &script, "sh"].map(String::from).into();
        let proxy = fleet.observer_on(Host { launcher, ..Host::default() }).into_peer().start();
        let running = std::fs::read_link(format!("/proc/{}/exe", proxy.pid())).unwrap();
        assert!(running.starts_with(path(root)));
        assert_has(&proxy.get("/").body, &["page.js"]);
        let mut client = proxy.client();
        fleet.peers.push(proxy);
        assert_eq!(client.call("SET k v"), "OK");
        fleet.wait_settled();
        let old = fleet.kill_master();
        assert_eq!(client.call("GET k"), "v");
        assert_eq!(client.call("INCR n"), 1);
        assert_ne!(fleet.master_index(), old);
    }
}
