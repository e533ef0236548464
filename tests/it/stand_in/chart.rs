//! The Helm chart and the sidecar example, as rendered, in network namespaces.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use serde_json::{Value as Json, json};

use super::kubelet::{
    Addresses, Kubelet, PASSWORD, Pod, SENTINEL_PASSWORD, render, render_command,
};
use super::*;

const CHART: &str = "deploy/chart";

fn start(kubelet: &mut Kubelet<'_>, ordinal: usize) -> Pod {
    kubelet.start("StatefulSet", "redis", ordinal)
}

fn start_all(kubelet: &mut Kubelet<'_>) -> Vec<Pod> {
    let pods: Vec<Pod> = (0..3).map(|ordinal| start(kubelet, ordinal)).collect();
    wait_settled(&pods);
    pods
}

fn login(ip: IpAddr, port: u16) -> Option<Client> {
    let password = if port == 26379 { SENTINEL_PASSWORD } else { PASSWORD };
    let stream =
        std::net::TcpStream::connect_timeout(&(ip, port).into(), Duration::from_millis(500));
    let mut client = Client::from_stream(stream.ok()?);
    (client.try_call(["AUTH", password]).ok()? == "OK").then_some(client)
}

/// Stands for `minReadySeconds`: every pod is ready, and every peer is in touch with the others.
fn wait_settled(pods: &[Pod]) {
    for pod in pods {
        pod.wait_ready();
        wait_until(&format!("{} to count on three voters", pod.name), || {
            let reply = login(pod.ip, 26379)
                .and_then(|mut port| port.try_call("SENTINEL CKQUORUM mymaster").ok());
            matches!(reply, Some(Value::Simple(text)) if text.starts_with("OK 3 "))
        });
    }
}

fn is_master(ip: IpAddr) -> bool {
    let role = login(ip, 6379).and_then(|mut server| {
        server.set_timeout(Duration::from_secs(1));
        server.try_call("ROLE").ok()
    });
    matches!(role, Some(Value::Array(role)) if role[0] == "master")
}

fn master_of(pods: &[Pod]) -> usize {
    wait_for("a master", || pods.iter().position(|pod| is_master(pod.ip)))
}

/// Writes through any pod's data port, as through the Service.
fn writer(key: &str, addresses: &Addresses, first: usize) -> Writer {
    let (addresses, mut turn) = (addresses.clone(), first);
    Writer::start_with(key, move || {
        turn += 1;
        let ip = addresses.lock().unwrap().get(&format!("redis-{}", turn % 3)).copied();
        let client = login(ip?, 6380)?;
        client.set_timeout(Duration::from_secs(15));
        Some(client)
    })
}

/// Runs `work`, and fails if two servers are ever masters at one time.
fn with_one_master_at_most(addresses: &Addresses, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                let ips: Vec<IpAddr> = addresses.lock().unwrap().values().copied().collect();
                let masters: Vec<IpAddr> = ips.into_iter().filter(|&ip| is_master(ip)).collect();
                // Asking the first again tells an overlap from a handover between two questions.
                assert!(masters.len() < 2 || !is_master(masters[0]), "two masters: {masters:?}");
                thread::sleep(Duration::from_millis(5));
            }
        });
        let _stop = Stop(&is_over);
        work();
    });
}

fn with_own_servers(group: Json) -> Vec<Json> {
    render(CHART, Some(json!({ "proxy": { "stopDelaySeconds": 1 }, "group": group })))
}

#[test]
fn every_pod_restarts_in_turn_on_a_new_address_and_no_write_is_lost() {
    let manifests = [with_own_servers(json!({})), render("deploy/sidecar.yaml", None)].concat();
    Network::run(7, |network| {
        let mut kubelet = Kubelet::new(network, 0, manifests);
        let (addresses, mut pods) = (kubelet.addresses.clone(), start_all(&mut kubelet));
        let app = kubelet.start("Deployment", "app", 0);
        app.wait_ready();
        let beside_app = thread::scope(|scope| {
            let connect = scope.spawn(|| {
                network.enter(app.host);
                Writer::start_with("sidecar", || login([127, 0, 0, 1].into(), 6379))
            });
            connect.join().unwrap()
        });
        let writers = [beside_app, writer("a", &addresses, 0), writer("b", &addresses, 2)];
        with_one_master_at_most(&addresses, || {
            for ordinal in (0..3).rev() {
                writers.iter().for_each(|writer| writer.wait_for_writes(50));
                let master = master_of(&pods);
                kubelet.delete([pods.remove(ordinal)]);
                assert!(pods.iter().any(|pod| is_master(pod.ip)), "the master left with its pod");
                pods.insert(ordinal, start(&mut kubelet, ordinal));
                wait_settled(&pods);
                assert_eq!(
                    master_of(&pods) != master,
                    ordinal == master,
                    "it moves only if it must"
                );
            }
            writers.iter().for_each(|writer| writer.wait_for_writes(50));
        });
        let mut master = login(pods[master_of(&pods)].ip, 6379).unwrap();
        for log in writers.map(Writer::stop) {
            assert_eq!(log.audit(&mut master), Audit::default(), "{}", log.key);
            assert_eq!((log.in_doubt, &log.errors), (0, &Vec::new()), "{}", log.key);
            assert!(log.key != "sidecar" || log.connections_cut == 0);
        }
    });
}

#[test]
fn the_masters_pod_dies_and_then_all_do_and_no_acknowledged_write_is_lost() {
    let manifests = with_own_servers(json!({ "ack-replicas": 1, "down-after": "2s" }));
    Network::run(7, |network| {
        let mut kubelet = Kubelet::new(network, 0, manifests);
        let (addresses, mut pods) = (kubelet.addresses.clone(), start_all(&mut kubelet));
        let old = master_of(&pods);
        let writer = writer("list", &addresses, old);
        with_one_master_at_most(&addresses, || {
            writer.wait_for_writes(50);
            kubelet.destroy(pods.remove(old));
            // Back before it is missed, while the peers still name it.
            pods.insert(old, start(&mut kubelet, old));
            wait_settled(&pods);
            writer.wait_for_writes(50);
        });
        assert_ne!(master_of(&pods), old);
        let log = writer.stop();

        with_one_master_at_most(&addresses, || {
            pods.drain(..).for_each(|pod| kubelet.destroy(pod));
            pods = start_all(&mut kubelet);
        });
        let mut client = login(pods[0].ip, 6380).unwrap();
        assert_eq!(log.audit(&mut client), Audit::default());
        assert_eq!(client.call("SET after restart"), "OK");
    });
}

#[test]
fn a_master_that_returns_with_an_empty_disk_after_a_power_cut_wipes_nobody() {
    let manifests = with_own_servers(json!({ "down-after": "2s" }));
    Network::run(6, |network| {
        let mut kubelet = Kubelet::new(network, 0, manifests);
        let pods = start_all(&mut kubelet);
        let old = master_of(&pods);
        let mut master = login(pods[old].ip, 6379).unwrap();
        assert_eq!(master.call("SET key value"), "OK");
        assert_eq!(master.call("WAIT 2 0"), 2);
        for pod in &pods {
            let mut server = login(pod.ip, 6379).unwrap();
            wait_until("the write to reach the disk", || {
                ["aof_rewrite_in_progress", "aof_rewrite_scheduled", "aof_buffer_length"]
                    .iter()
                    .all(|field| server.info(field).is_some_and(|value| value == "0"))
            });
        }
        pods.into_iter().for_each(|pod| kubelet.destroy(pod));
        kubelet.erase_claim("data", &format!("redis-{old}"));
        let pods = start_all(&mut kubelet);
        assert_eq!(login(pods[old].ip, 6379).unwrap().call("GET key"), "value");
    });
}

#[test]
fn in_front_of_existing_servers_the_peers_restart_in_turn_and_then_fail_over() {
    Network::run(9, |network| {
        let hosts = network.hosts()[..3].to_vec();
        // The harness quotes a password as Rust does, which suits Redis for these characters.
        let mut fleet = Fleet::builder().password(PASSWORD).node_hosts(hosts).start();
        let nodes = [fleet.nodes[0].address().to_string()];
        let manifests =
            render(CHART, Some(json!({ "nodes": nodes, "proxy": { "stopDelaySeconds": 1 } })));
        let mut kubelet = Kubelet::new(network, 3, manifests);
        let mut pods = start_all(&mut kubelet);
        let writer = writer("list", &kubelet.addresses, 0);
        for ordinal in (0..3).rev() {
            writer.wait_for_writes(50);
            kubelet.delete([pods.remove(ordinal)]);
            pods.insert(ordinal, start(&mut kubelet, ordinal));
            wait_settled(&pods);
        }
        let log = writer.stop();
        fleet.wait_replicated();
        assert_eq!(fleet.kill_master(), 0);
        let mut client = login(pods[0].ip, 6380).unwrap();
        assert_eq!(log.audit(&mut client), Audit::default());
    });
}

#[test]
fn values_stay_text_and_a_misspelt_one_is_refused() {
    let name = "a\"b'$(c)#{{d}}";
    let values = json!({
        "masterName": name,
        "auth": { "serverKey": "" },
        "storageClassName": "fast",
        "podAnnotations": { "a": "b" },
        "extraConfig": "[log]\nformat = \"json\"",
        "extraVolumes": [{ "name": "tls", "secret": { "secretName": "tls" } }],
        "extraVolumeMounts": [{ "name": "tls", "mountPath": "/etc/tls" }],
    });
    let manifests = render(CHART, Some(values));
    let file = manifests.iter().find_map(|manifest| manifest["data"]["proxy.toml"].as_str());
    let config: toml::Table = file.unwrap().parse().unwrap();
    assert_eq!(config["master"][0]["name"].as_str(), Some(name));
    assert_eq!(config["protected-mode"].as_bool(), Some(false));
    assert_eq!(config["log"]["format"].as_str(), Some("json"));

    for (values, cause) in [
        (json!({ "replicas": 5 }), "replicas"),
        (json!({ "tolerations": [{ "efect": "NoSchedule" }] }), "efect"),
    ] {
        let output = render_command(CHART, Some(values)).output().unwrap();
        assert!(!output.status.success());
        assert_has(&String::from_utf8_lossy(&output.stderr), &[cause]);
    }
}
