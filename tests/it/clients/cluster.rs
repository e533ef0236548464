//! Job queues in front of a Cluster, with the hash tags that the manual gives.

use super::workload::{Rounds, Workload, url};
use crate::support::*;

/// `settings` must stand in both the program and the manual, so that neither drifts.
fn runs_jobs(program: &str, source: &str, settings: &[&str]) {
    for setting in settings {
        assert!(source.contains(setting), "{setting} is not in {program}");
        let manual = include_str!("../../../docs/cluster.md");
        assert!(manual.contains(&format!("`{setting}`")), "{setting} is not in the manual");
    }
    let cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().start();
    let worker = Workload::start(program, &[url(&proxy), "worker".to_owned()]);
    let producer = Workload::start(program, &[url(&proxy)]);
    producer.carry_on();
    assert_eq!(producer.stop(), 0);
    assert!(worker.is_running());
}

#[test]
fn celery_runs_on_a_cluster_with_a_hash_tag() {
    let settings = [
        r#"broker_transport_options = {"global_keyprefix": "{celery}"}"#,
        r#"result_backend_transport_options = {"global_keyprefix": "{celery}"}"#,
    ];
    runs_jobs("celery_cluster.py", include_str!("../../clients/celery_cluster.py"), &settings);
}

#[test]
fn bullmq_runs_on_a_cluster_with_a_hash_tag() {
    let source = include_str!("../../clients/bullmq_cluster.js");
    runs_jobs("bullmq_cluster.js", source, &[r#"prefix: "{bull}""#]);
}
