//! Hosts in network namespaces of their own, joined by a bridge that can drop packets.
//!
//! No namespace has a name or a route to the outside, and all vanish with their processes.

use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::{panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Host, wait_until};

const HUB: u8 = 254;
const NEEDS_ROOT: &str = "network namespaces need root, or `unshare --map-root-user scripts/test`";

/// Hosts are named by their index. The test itself sits on the bridge, and is never cut off.
pub struct Network {
    hosts: Vec<Namespace>,
}

impl Network {
    /// Runs `test` on a thread inside a new network. The threads and processes that it starts
    /// are inside too.
    pub fn run<T: Send>(hosts: usize, test: impl FnOnce(&Self) -> T + Send) -> T {
        let inside = || {
            let hub = Namespace::new();
            hub.enter();
            test(&Self::build(hosts))
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|it| panic::resume_unwind(it))
    }

    fn build(hosts: usize) -> Self {
        let network = Self { hosts: (0..hosts).map(|_| Namespace::new()).collect() };
        let here = Host::default();
        configure(&here, "link add name hub address 02:00:00:00:00:fe type bridge");
        configure(&here, &bring_up("hub", address(HUB)));
        for (index, namespace) in network.hosts.iter().enumerate() {
            let (link, pid) = (format!("host{index}"), namespace.holder.id());
            configure(&here, &format!("link add name {link} type veth peer name eth0 netns {pid}"));
            configure(&here, &format!("link set dev {link} master hub up"));
            configure(&network.host(index), &bring_up("eth0", network.ip(index)));
        }
        network
    }

    pub fn ip(&self, host: usize) -> IpAddr {
        address(host as u8 + 1)
    }

    pub fn host(&self, host: usize) -> Host {
        let launcher = vec!["nsenter".into(), format!("--net={}", self.hosts[host].path())];
        Host { ip: self.ip(host), launcher }
    }

    pub fn hosts(&self) -> Vec<Host> {
        (0..self.hosts.len()).map(|index| self.host(index)).collect()
    }

    /// Moves the calling thread to `host`, so that its new connections start there.
    pub fn enter(&self, host: usize) {
        self.hosts[host].enter();
    }

    /// Drops everything between `host` and the others.
    pub fn isolate(&self, host: usize) {
        self.apply(&self.cut_around(host));
    }

    /// A cut between `host` and the others, to be adjusted and applied.
    pub fn cut_around(&self, host: usize) -> Cut {
        let others = (0..self.hosts.len()).filter(|&other| other != host);
        others.fold(Cut::default(), |cut, other| cut.between(self.ip(host), self.ip(other)))
    }

    /// Replaces the cut in force, in one step.
    pub fn apply(&self, cut: &Cut) {
        let rules = cut.rules.join("\n");
        let chain = format!("chain cut {{ type filter hook forward priority 0;\n{rules}\n}}");
        feed(
            &Host::default(),
            "nft",
            "--file",
            &format!("flush ruleset\ntable bridge faults {{\n{chain}\n}}"),
        );
    }

    pub fn heal(&self) {
        self.apply(&Cut::default());
    }

    /// Lets no process connect to, or talk to, `server` on `host`, not even a local one. The
    /// server's own outgoing connections still work.
    pub fn hide(&self, host: usize, server: SocketAddr) {
        let rule = format!("ip saddr != {} tcp dport {} drop", address(HUB), server.port());
        let chain = format!("chain hide {{ type filter hook input priority 0;\n{rule}\n}}");
        feed(&self.host(host), "nft", "--file", &format!("table ip faults {{\n{chain}\n}}"));
    }

    /// Limits what `host` sends to `rate`, written as `tc` takes it.
    pub fn throttle(&self, host: usize, rate: &str) {
        let queue = format!("qdisc replace dev eth0 root tbf rate {rate} burst 256k latency 5ms");
        feed(&self.host(host), "tc", "-batch", &queue);
    }

    pub fn reveal(&self, host: usize) {
        feed(&self.host(host), "nft", "--file", "flush ruleset");
    }
}

/// Which packets between hosts vanish, without a reset or an error.
#[derive(Clone, Debug, Default)]
pub struct Cut {
    rules: Vec<String>,
}

impl Cut {
    pub fn one_way(mut self, from: IpAddr, to: IpAddr) -> Self {
        self.rules.push(format!("ip saddr {from} ip daddr {to} drop"));
        self
    }

    pub fn between(self, a: IpAddr, b: IpAddr) -> Self {
        self.one_way(a, b).one_way(b, a)
    }

    /// Lets the one connection through that has `end` as an end.
    pub fn sparing(mut self, end: SocketAddr) -> Self {
        let (ip, port) = (end.ip(), end.port());
        self.rules.insert(0, format!("ip saddr {ip} tcp sport {port} accept"));
        self.rules.insert(0, format!("ip daddr {ip} tcp dport {port} accept"));
        self
    }
}

/// Kept alive by a process that ends when its input closes, so also when the test is killed.
struct Namespace {
    holder: Child,
}

impl Namespace {
    fn new() -> Self {
        let mut command = Command::new("unshare");
        let holder = command.args(["--net", "cat"]).stdin(Stdio::piped()).spawn();
        let mut namespace = Self { holder: holder.expect("run unshare") };
        let name = format!("/proc/{}/comm", namespace.holder.id());
        wait_until("a new network namespace", || {
            assert!(matches!(namespace.holder.try_wait(), Ok(None)), "{NEEDS_ROOT}");
            fs::read_to_string(&name).is_ok_and(|name| name == "cat\n")
        });
        namespace
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.holder.id())
    }

    fn enter(&self) {
        let file = File::open(self.path()).expect(NEEDS_ROOT);
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
            .expect(NEEDS_ROOT);
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // Either fails only if the process is gone already.
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}

/// From a range that is reserved for documentation, and so is nobody's.
fn address(number: u8) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, number).into()
}

fn bring_up(link: &str, ip: IpAddr) -> String {
    format!("address add {ip}/24 dev {link}\nlink set dev {link} up\nlink set dev lo up")
}

fn configure(host: &Host, commands: &str) {
    feed(host, "ip", "-batch", commands);
}

/// Runs `program` on `script`, which `option` makes it read from its input.
fn feed(host: &Host, program: &str, option: &str, script: &str) {
    let inside =
        |namespace| fs::read_link(format!("/proc/{namespace}/ns/net")).expect("a namespace");
    assert_ne!(inside("thread-self"), inside("self"), "this thread is outside the test's network");
    let mut command = host.command(program);
    let child = command.args([option, "-"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    writeln!(child.stdin.take().expect("its input"), "{script}").expect("write the script");
    let output = child.wait_with_output().expect("wait for the script");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{program} refused {script:?}: {complaint}");
}
