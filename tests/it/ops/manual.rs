//! The manual's links and its recommended file.

use std::fs;

use super::*;

fn pages() -> Vec<PathBuf> {
    let entries = ["", "docs"].into_iter().flat_map(|at| fs::read_dir(repository(at)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|kind| kind == "md")).collect()
}

/// The lines outside code blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn leads_somewhere(from: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { from.to_owned() } else { from.with_file_name(file) };
    let slug = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().chars();
        let kept = kept.filter(|letter| letter.is_alphanumeric() || " -_".contains(*letter));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let has_anchor =
        || prose(&target).lines().any(|line| line.starts_with('#') && slug(line) == anchor);
    target.exists() && (anchor.is_empty() || has_anchor())
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let (mut count, mut broken) = (0, Vec::new());
    for page in pages() {
        let text = prose(&page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            count += 1;
            if !leads_somewhere(&page, link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(count > 50 && broken.is_empty(), "of {count} links: {broken:#?}");
}

#[test]
fn every_alert_links_to_its_own_entry_in_the_runbook() {
    let rules = fs::read_to_string(repository("config/alerts.yml")).unwrap();
    let alerts: Vec<&str> = rules.split("- alert: ").skip(1).collect();
    assert!(alerts.len() > 10);
    for alert in alerts {
        let link = format!("docs/runbook.md#{}", alert.lines().next().unwrap().to_lowercase());
        assert_has(alert, &[&format!("runbook_url: \"{link}\"")]);
        assert!(leads_somewhere(&repository("README.md"), &link), "{link}");
    }
}

/// Only its addresses and paths are changed, and the nodes have the lines that it asks for.
#[test]
fn the_recommended_file_satisfies_the_doctor_and_survives_a_crash() {
    let text = fs::read_to_string(repository("config/production.toml")).unwrap();
    let hosts: Vec<Host> = (1..=3).map(|last| Host::at([127, 0, 0, last])).collect();
    let advice = text.lines().filter_map(|line| line.strip_prefix("#   ")?.split('#').next());
    let builder = Fleet::builder().node_hosts(hosts.clone()).password("PASSWORD");
    let mut fleet = advice.fold(builder, FleetBuilder::node_config).start();
    let secrets = tempfile::tempdir().unwrap();
    let secret = secrets.path().join("pass");
    fs::write(&secret, "PASSWORD\n").unwrap();
    let nodes: Vec<String> = fleet.nodes.iter().map(|node| node.address().to_string()).collect();
    let start = |host: &Host| {
        let mut file: toml::Table = text.parse().unwrap();
        file["admin"]["listen"] = host.free_address().to_string().into();
        file["sentinel"]["state-file"] = "proxy.state".into();
        file["master"][0]["nodes"] = nodes.clone().into();
        let localize = |table: &mut toml::Value| {
            table["listen"] = host.free_address().to_string().into();
            table["password-file"] = secret.display().to_string().into();
        };
        localize(&mut file["sentinel"]);
        localize(&mut file["master"][0]);
        Proxy::start(&file.to_string())
    };
    let peers: Vec<Proxy> = hosts.iter().map(start).collect();
    for peer in &peers {
        wait_until("the peers to meet", || peer.metric("proxy_voter_margin") == 1.);
    }
    let report = stdout(peers[0].cli(&["doctor"]));
    assert_has(&report, &["0 faults, 0 warnings", "of the master loses no acknowledged write"]);

    let mut client = Client::try_login(peers[1].address(), Some("PASSWORD")).unwrap();
    assert_eq!(client.call("INCR n"), 1);
    fleet.nodes[0].kill();
    wait_until("the failover", || peers[1].metric("proxy_master_switches_total") == 1.);
    assert_eq!(client.call("GET n"), "1");
}
