//! `INFO`, with every field that Redis 7.0 gives as a Sentinel.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use super::REDIS_VERSION;
use crate::sentinel::driver::lock;
use crate::sentinel::port::Port;
use crate::sentinel::port::reply::Reply;

/// About keys, replication and Redis's own buffers: a stock Sentinel's are 0 too, or tell nothing.
const IDLE_STATS: &str = "total_net_repl_input_bytes total_net_repl_output_bytes sync_full \
    sync_partial_ok sync_partial_err expired_keys expired_time_cap_reached_count \
    expire_cycle_cpu_milliseconds evicted_keys evicted_clients total_eviction_exceeded_time \
    current_eviction_exceeded_time keyspace_hits keyspace_misses pubsubshard_channels \
    latest_fork_usec total_forks migrate_cached_sockets slave_expires_tracked_keys \
    active_defrag_hits active_defrag_misses active_defrag_key_hits active_defrag_key_misses \
    total_active_defrag_time current_active_defrag_time tracking_total_keys tracking_total_items \
    tracking_total_prefixes unexpected_error_replies dump_payload_sanitizations \
    io_threaded_reads_processed io_threaded_writes_processed reply_buffer_shrinks \
    reply_buffer_expands";
const IDLE_RATES: &str =
    "instantaneous_input_repl_kbps instantaneous_output_repl_kbps expired_stale_perc";

struct Section(String);

impl Section {
    fn field(&mut self, name: &str, value: impl Display) {
        // A path could otherwise start a field of its own.
        self.0 += &format!("{name}:{value}").replace(['\r', '\n'], " ");
        self.0 += "\r\n";
    }

    fn constants(&mut self, names: &str, value: &str) {
        names.split_whitespace().for_each(|name| self.field(name, value));
    }
}

pub fn report(port: &Port, asked: &[&str]) -> Reply {
    type Fill = fn(&Port, &mut Section);
    let sections: [(&str, Fill); 5] = [
        ("Server", server),
        ("Clients", clients),
        ("Stats", stats),
        ("CPU", cpu),
        ("Sentinel", sentinel),
    ];
    let is_wanted = |title: &str| {
        let names = [title, "all", "default", "everything"];
        asked.is_empty()
            || asked.iter().any(|word| names.iter().any(|n| n.eq_ignore_ascii_case(word)))
    };
    let texts = sections.into_iter().filter(|(title, _)| is_wanted(title)).map(|(title, fill)| {
        let mut section = Section(format!("# {title}\r\n"));
        fill(port, &mut section);
        section.0
    });
    Reply::Text(texts.collect::<Vec<_>>().join("\r\n"))
}

fn server(port: &Port, section: &mut Section) {
    let system = rustix::system::uname();
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let uptime = lock(&port.stats).started_at.elapsed().as_secs();
    let is_supervised = port.editor.as_ref().is_some_and(|e| e.read(|conf| conf.server.supervised));
    section.field("redis_version", REDIS_VERSION);
    section.field("redis_git_sha1", "00000000");
    section.constants("redis_git_dirty redis_build_id", "0");
    section.field("redis_mode", "sentinel");
    section.field("proxy_version", env!("CARGO_PKG_VERSION"));
    section.field("os", os.join(" "));
    section.field("arch_bits", usize::BITS);
    section.field("monotonic_clock", "POSIX clock_gettime");
    section.field("multiplexing_api", "epoll");
    section.field("atomicvar_api", "rust");
    section.field("gcc_version", "0.0.0");
    section.field("process_id", std::process::id());
    section.field("process_supervised", if is_supervised { "systemd" } else { "no" });
    section.field("run_id", port.shared.id);
    section.field("tcp_port", port.shared.bound.map_or(0, |bound| bound.port()));
    section.field("server_time_usec", now.as_micros());
    section.field("uptime_in_seconds", uptime);
    section.field("uptime_in_days", uptime / 86_400);
    // Nothing here runs on a tick. Tools divide by these, so they have Redis's default.
    section.constants("hz configured_hz", "10");
    section.field("lru_clock", now.as_secs() % (1 << 24));
    section.field("executable", std::env::current_exe().unwrap_or_default().display());
    section.field("config_file", port.config_path.display());
    section.field("io_threads_active", 0);
}

fn clients(port: &Port, section: &mut Section) {
    let clients = port.clients.all();
    section.field("connected_clients", clients.len());
    section.field("maxclients", port.shared.access.load().settings.port.max_clients);
    let tracking = clients.iter().filter(|client| client.profile().tracking.is_some());
    section.field("tracking_clients", tracking.count());
    section.constants(
        "cluster_connections client_recent_max_input_buffer client_recent_max_output_buffer \
         blocked_clients clients_in_timeout_table",
        "0",
    );
}

fn stats(port: &Port, section: &mut Section) {
    let (mut channels, mut patterns) = (BTreeSet::new(), BTreeSet::new());
    for client in port.clients.all() {
        let subscriptions = &client.profile().subscriptions;
        channels.extend(subscriptions.channels().map(str::to_owned));
        patterns.extend(subscriptions.patterns().map(str::to_owned));
    }
    let mut stats = lock(&port.stats);
    let kibibytes = |bytes: f64| format!("{:.2}", bytes / 1024.0);
    section.field("total_connections_received", port.clients.ever_connected());
    section.field("total_commands_processed", stats.commands.total());
    section.field("instantaneous_ops_per_sec", stats.commands.per_second().round());
    section.field("total_net_input_bytes", stats.input_bytes.total());
    section.field("total_net_output_bytes", stats.output_bytes.total());
    section.field("instantaneous_input_kbps", kibibytes(stats.input_bytes.per_second()));
    section.field("instantaneous_output_kbps", kibibytes(stats.output_bytes.per_second()));
    section.field("rejected_connections", stats.rejected_connections);
    section.field("pubsub_channels", channels.len());
    section.field("pubsub_patterns", patterns.len());
    section.field("total_error_replies", stats.errors);
    section.field("total_reads_processed", stats.reads);
    section.field("total_writes_processed", stats.writes);
    section.constants(IDLE_STATS, "0");
    section.constants(IDLE_RATES, "0.00");
}

fn cpu(_: &Port, section: &mut Section) {
    let [user, system, children_user, children_system] = cpu_seconds("self");
    let [thread_user, thread_system, ..] = cpu_seconds("thread-self");
    for (name, seconds) in [
        ("used_cpu_sys", system),
        ("used_cpu_user", user),
        ("used_cpu_sys_children", children_system),
        ("used_cpu_user_children", children_user),
        ("used_cpu_sys_main_thread", thread_system),
        ("used_cpu_user_main_thread", thread_user),
    ] {
        section.field(name, format!("{seconds:.6}"));
    }
}

/// `utime`, `stime`, `cutime` and `cstime`, of proc_pid_stat(5).
fn cpu_seconds(whose: &str) -> [f64; 4] {
    let stat = fs::read_to_string(format!("/proc/{whose}/stat")).unwrap_or_default();
    let mut fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11);
    let per_second = rustix::param::clock_ticks_per_second() as f64;
    std::array::from_fn(|_| {
        fields.next().and_then(|ticks| ticks.parse().ok()).unwrap_or(0.0) / per_second
    })
}

fn sentinel(port: &Port, section: &mut Section) {
    let groups = port.shared.all_groups();
    let known = groups.iter().filter_map(|group| {
        group.read(|monitor| Some((&group.name, monitor.master_address()?, monitor.summary())))
    });
    let known: Vec<_> = known.collect();
    let tilted_for = known.iter().filter_map(|(.., summary)| summary.tilted_for).max();
    let jobs = port.shared.events.hooks().jobs();
    section.field("sentinel_masters", known.len());
    section.field("sentinel_tilt", u8::from(tilted_for.is_some()));
    section
        .field("sentinel_tilt_since_seconds", tilted_for.map_or(-1, |span| span.as_secs() as i64));
    section.field("sentinel_running_scripts", jobs.iter().filter(|job| job.is_running()).count());
    section.field("sentinel_scripts_queue_length", jobs.len());
    section.field("sentinel_simulate_failure_flags", port.shared.events.simulated_failures());
    for (index, (name, address, summary)) in known.iter().enumerate() {
        // Without brackets, even for IPv6: tools split it at the last colon.
        let facts = format!(
            "name={name},status={},address={}:{},slaves={},sentinels={}",
            summary.status, address.host, address.port, summary.replicas, summary.voters,
        );
        section.field(&format!("master{index}"), facts);
    }
}
