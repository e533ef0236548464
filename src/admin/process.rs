//! The `process_*` metrics, under the names that every Prometheus client uses.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};
use rustix::process::{Resource, getrlimit};

use super::exposition::Exposition;

/// Reads `/proc`, which takes a while with many sockets open. What it cannot read is left out.
pub fn add_process(page: &mut Exposition) {
    if let Some(limit) = getrlimit(Resource::Nofile).current {
        page.gauge("process_max_fds", "Limit on open descriptors.", &[], limit as f64);
    }
    if let Ok(descriptors) = fs::read_dir("/proc/self/fd") {
        page.gauge("process_open_fds", "Open descriptors.", &[], descriptors.count() as f64);
    }
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // Fields are numbered as in proc(5). The second is a name that may hold spaces.
    let fields: Vec<&str> = stat.rsplit(')').next().unwrap_or_default().split(' ').collect();
    let field = |number: usize| fields.get(number - 2)?.parse::<f64>().ok();
    let [Some(user), Some(system), Some(threads), Some(size), Some(pages)] =
        [14, 15, 20, 23, 24].map(field)
    else {
        return;
    };
    let seconds = (user + system) / clock_ticks_per_second() as f64;
    let resident = pages * page_size() as f64;
    page.seconds_counter("process_cpu_seconds_total", "User and system CPU time.", seconds);
    page.gauge("process_threads", "Threads of the process.", &[], threads);
    page.gauge("process_virtual_memory_bytes", "Virtual memory size.", &[], size);
    page.gauge("process_resident_memory_bytes", "Resident memory size.", &[], resident);
}
