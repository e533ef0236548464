//! Runs rendered manifests, as far as they say how to run a pod.
//!
//! A pod gets a network namespace, and so an address, that no pod has had before. Each container
//! runs as its user in a chroot of its image, with its volumes, variables, probes and hooks. The
//! names of a headless Service are lines of one `/etc/hosts`, which come and go with the pods.

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::net::IpAddr;
use std::os::unix::fs::chown;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use serde_json::Value as Json;
use tempfile::TempDir;

use super::image::{assemble, assemble_redis};
use super::*;

const NAMESPACE: &str = "shop";
pub const PASSWORD: &str = "a \"server\" word \\ $HOME";
pub const SENTINEL_PASSWORD: &str = "voter word";

/// Lints, renders and validates. Without `values`, `path` is a plain manifest.
pub fn render_command(path: &str, values: Option<Json>) -> Command {
    let mut command = Command::new(cache_dir().join("chart/bin/python"));
    command.env("PATH", cache_dir().join("helm/bin"));
    command.arg(repository("tests/chart/render.py")).arg(repository(path));
    command.args(values.map(|values| values.to_string()));
    command
}

pub fn render(path: &str, values: Option<Json>) -> Vec<Json> {
    serde_json::from_str(&output_of(&mut render_command(path, values))).unwrap()
}

/// The address of each pod that exists, by name.
pub type Addresses = Arc<Mutex<BTreeMap<String, IpAddr>>>;

pub struct Kubelet<'a> {
    network: &'a Network,
    hosts_used: usize,
    manifests: Vec<Json>,
    directory: TempDir,
    pub addresses: Addresses,
}

pub struct Pod {
    pub name: String,
    pub host: usize,
    pub ip: IpAddr,
    grace: Duration,
    containers: Vec<Container>,
}

struct Container {
    spec: Json,
    /// The words before a command that is to run in it.
    launcher: Host,
    process: Process,
}

fn items(list: &Json) -> impl Iterator<Item = &Json> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Json) -> &str {
    value.as_str().unwrap_or_else(|| panic!("expected text, got {value}"))
}

impl<'a> Kubelet<'a> {
    /// Pods take the hosts from `first_host` on.
    pub fn new(network: &'a Network, first_host: usize, manifests: Vec<Json>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        assemble(&directory.path().join("proxy"));
        assemble_redis(&directory.path().join("redis/root"));
        let kubelet = Self {
            network,
            hosts_used: first_host,
            manifests,
            directory,
            addresses: Arc::default(),
        };
        fs::write(kubelet.path("redis/root/etc/nsswitch.conf"), "hosts: files").unwrap();
        fs::write(kubelet.path("proxy/root/etc/nsswitch.conf"), "hosts: files").unwrap();
        kubelet.publish_names();
        kubelet
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn manifest(&self, kind: &str, name: &str) -> &Json {
        let is_it =
            |manifest: &&Json| manifest["kind"] == kind && manifest["metadata"]["name"] == name;
        self.manifests.iter().find(is_it).unwrap_or_else(|| panic!("no {kind} {name}"))
    }

    /// In place and at one length, since containers have the file itself mounted.
    fn publish_names(&self) {
        let service = text(&self.manifest("StatefulSet", "redis")["spec"]["serviceName"]);
        let spec = &self.manifest("Service", service)["spec"];
        assert!(spec["clusterIP"] == "None" && spec["publishNotReadyAddresses"] == true);
        let mut lines = String::from("127.0.0.1 localhost\n");
        for (pod, ip) in self.addresses.lock().unwrap().iter() {
            lines += &format!("{ip} {pod}.{service}.{NAMESPACE}.svc.cluster.local\n");
        }
        let mut file = fs::File::options()
            .create(true)
            .write(true)
            .truncate(false)
            .open(self.path("hosts"))
            .unwrap();
        file.rewind().and_then(|()| file.write_all(format!("{lines:1000}\n").as_bytes())).unwrap();
    }

    /// Starts the pod `{workload}-{ordinal}`, without waiting for it.
    pub fn start(&mut self, kind: &str, workload: &str, ordinal: usize) -> Pod {
        let (name, host) = (format!("{workload}-{ordinal}"), self.hosts_used);
        self.hosts_used += 1;
        let ip = self.network.ip(host);
        if kind == "StatefulSet" {
            self.addresses.lock().unwrap().insert(name.clone(), ip);
            self.publish_names();
        }
        let workload = &self.manifest(kind, workload)["spec"];
        let spec = &workload["template"]["spec"];
        let sidecars =
            items(&spec["initContainers"]).filter(|each| each["restartPolicy"] == "Always");
        let containers = sidecars.chain(items(&spec["containers"]));
        let containers = containers.filter(|each| each["image"] != "your-application");
        let containers = containers.map(|each| self.run(workload, each, &name, host)).collect();
        let grace =
            Duration::from_secs(spec["terminationGracePeriodSeconds"].as_u64().unwrap_or(30));
        Pod { name, host, ip, grace, containers }
    }

    fn run(&self, workload: &Json, container: &Json, pod: &str, host: usize) -> Container {
        let (image, entrypoint) = match text(&container["image"]).split(':').next() {
            Some("sentinel-proxy") => ("proxy", vec!["/usr/bin/proxy"]),
            _ => ("redis", Vec::new()),
        };
        let root = self.path(&format!("{image}/root"));
        let user =
            workload["template"]["spec"]["securityContext"]["runAsUser"].as_u64().unwrap() as u32;
        let mut mounts =
            vec![(self.path("hosts"), "/etc/hosts"), ("/dev/null".into(), "/dev/null")];
        mounts.push(("/dev/urandom".into(), "/dev/urandom"));
        mounts.extend(items(&container["volumeMounts"]).map(|mount| {
            (
                self.volume(workload, text(&mount["name"]), pod, host, user),
                text(&mount["mountPath"]),
            )
        }));
        let mut script = String::new();
        for (source, target) in mounts {
            let target = root.join(&target[1..]);
            fs::create_dir_all(if source.is_dir() { &target } else { target.parent().unwrap() })
                .unwrap();
            if !target.exists() {
                fs::write(&target, "").unwrap();
            }
            script += &format!("mount --bind {source:?} {target:?} && ");
        }
        script += &format!("exec chroot --userspec={user}:{user} {root:?} \"$@\"");

        let mut launcher = self.network.host(host);
        launcher
            .launcher
            .extend(["env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"].map(String::from));
        launcher.launcher.extend(items(&container["env"]).map(|variable| {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                Some("metadata.name") => pod,
                Some("metadata.namespace") => NAMESPACE,
                _ => text(&variable["value"]),
            };
            format!("{}={value}", text(&variable["name"]))
        }));
        launcher
            .launcher
            .extend(["unshare", "--mount", "sh", "-c", &script, "sh"].map(String::from));
        let program = container["command"]
            .as_array()
            .map_or(entrypoint, |all| all.iter().map(text).collect());
        let mut command = launcher.command(program[0]);
        command.args(&program[1..]).args(items(&container["args"]).map(text));
        let process = Process::spawn(format!("{pod}/{}", text(&container["name"])), command);
        Container { spec: container.clone(), launcher, process }
    }

    /// A claim belongs to the pod's name, and anything else to this one pod.
    fn volume(&self, workload: &Json, name: &str, pod: &str, host: usize, user: u32) -> PathBuf {
        let is_claim =
            items(&workload["volumeClaimTemplates"]).any(|claim| claim["metadata"]["name"] == name);
        let path =
            self.path(&if is_claim { format!("{name}-{pod}") } else { format!("{name}-{host}") });
        if fs::create_dir(&path).is_err() {
            return path;
        }
        chown(&path, Some(user), None).unwrap();
        if is_claim {
            return path;
        }
        let mut volumes = items(&workload["template"]["spec"]["volumes"]);
        let volume = volumes.find(|volume| volume["name"] == name).expect("the volume is declared");
        if let Some(map) = volume["configMap"]["name"].as_str() {
            for (file, content) in self.manifest("ConfigMap", map)["data"].as_object().unwrap() {
                fs::write(path.join(file), text(content)).unwrap();
            }
        } else if volume["secret"]["secretName"] == "redis" {
            fs::write(path.join("password"), PASSWORD).unwrap();
            fs::write(path.join("sentinel-password"), SENTINEL_PASSWORD).unwrap();
        }
        path
    }

    /// As `kubectl delete pod` does: in each container at once, preStop and then SIGTERM.
    pub fn delete(&self, pods: impl IntoIterator<Item = Pod>) {
        let (mut pods, began): (Vec<Pod>, _) = (pods.into_iter().collect(), Instant::now());
        thread::scope(|scope| {
            for container in pods.iter_mut().flat_map(|pod| &mut pod.containers) {
                scope.spawn(|| container.stop());
            }
        });
        for pod in pods {
            assert!(began.elapsed() < pod.grace, "{} outlasted its grace period", pod.name);
            self.destroy(pod);
        }
    }

    pub fn erase_claim(&self, claim: &str, pod: &str) {
        fs::remove_dir_all(self.path(&format!("{claim}-{pod}"))).unwrap();
    }

    /// As when its node loses power. From now on its address answers nothing.
    pub fn destroy(&self, pod: Pod) {
        output_of(self.network.host(pod.host).command("ip").args(["link", "set", "eth0", "down"]));
        self.addresses.lock().unwrap().remove(&pod.name);
        self.publish_names();
    }
}

impl Pod {
    /// Whether every probe of every container passes.
    pub fn is_ready(&self) -> bool {
        self.containers.iter().all(|container| {
            assert!(container.process.is_running(), "a container of {} has exited", self.name);
            let probes = ["startupProbe", "livenessProbe", "readinessProbe"]
                .map(|kind| &container.spec[kind]);
            probes
                .into_iter()
                .filter(|probe| !probe.is_null())
                .all(|probe| container.passes(probe, self.ip))
        })
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        wait_until(&format!("{} to be ready", self.name), || self.is_ready());
    }
}

impl Container {
    fn passes(&self, action: &Json, ip: IpAddr) -> bool {
        if let Some(path) = action["httpGet"]["path"].as_str() {
            let wanted = &action["httpGet"]["port"];
            let named = items(&self.spec["ports"]).find(|port| port["name"] == *wanted);
            let port = named.map_or(wanted, |port| &port["containerPort"]).as_u64().unwrap();
            return http_get((ip, port as u16).into(), path).is_ok_and(|page| page.status == 200);
        }
        self.execute(action)
    }

    fn execute(&self, action: &Json) -> bool {
        let words: Vec<&str> = items(&action["exec"]["command"]).map(text).collect();
        self.launcher.command(words[0]).args(&words[1..]).output().unwrap().status.success()
    }

    fn stop(&mut self) {
        let hook = &self.spec["lifecycle"]["preStop"];
        if let Some(seconds) = hook["sleep"]["seconds"].as_u64() {
            thread::sleep(Duration::from_secs(seconds));
        } else if !hook.is_null() {
            self.execute(hook);
        }
        self.process.signal(Signal::TERM);
        assert!(self.process.wait_for_exit().success());
    }
}
