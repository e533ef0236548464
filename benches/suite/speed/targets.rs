//! What the proxy should reach, as ratios within one run.

use super::{CONNECTED_500, CONNECTED_5000, FLOOR, PACED, TWO_WORKERS};
use crate::front::{HAPROXY, PROXY, TWEMPROXY};
use crate::load::Load;
use crate::report::Limit::{AtLeast, AtMost};
use crate::report::Targets;
use crate::results::Measure::{Cost, P50, P99, Rate};
use crate::results::Results;

/// The most that a cost may grow and still count as flat.
const FLAT: f64 = 1.15;
/// The most that a change may add to a cost.
const NO_REGRESSION: f64 = 1.03;

pub fn of<'a>(results: &Results, other_builds: impl Iterator<Item = &'a str>) -> Targets {
    let against = [
        (Load::UNPIPELINED, Cost, TWEMPROXY, AtMost(1.0)),
        (Load::DEPTH_16, Cost, HAPROXY, AtMost(1.0)),
        (Load::UNPIPELINED, Cost, FLOOR, AtMost(1.1)),
        (Load::MANY_CLIENTS, Cost, FLOOR, AtMost(1.1)),
        (Load::DEPTH_16, Cost, FLOOR, AtMost(1.3)),
        (Load::DEPTH_128, Cost, FLOOR, AtMost(1.5)),
        (Load::LARGE_VALUES, Cost, FLOOR, AtMost(1.15)),
        (Load::UNPIPELINED, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::DEPTH_16, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::DEPTH_128, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::MANY_CLIENTS, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::ONE_CLIENT, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::LARGE_VALUES, Rate, TWEMPROXY, AtLeast(1.0)),
        (Load::UNPIPELINED, Rate, HAPROXY, AtLeast(1.0)),
        (Load::DEPTH_16, Rate, HAPROXY, AtLeast(1.0)),
        (Load::MANY_CLIENTS, Rate, HAPROXY, AtLeast(1.0)),
        (Load::ONE_CLIENT, Rate, HAPROXY, AtLeast(1.0)),
        (Load::LARGE_VALUES, Rate, HAPROXY, AtLeast(1.0)),
        (Load::ONE_CLIENT, P50, HAPROXY, AtMost(1.15)),
        (PACED, P99, HAPROXY, AtMost(1.0)),
        (PACED, P99, TWEMPROXY, AtMost(1.0)),
    ];
    let mut targets = Targets::new();
    for (load, measure, other, limit) in against {
        results.compare(&mut targets, &load, measure, (PROXY, other), limit);
    }
    for load in [Load::UNPIPELINED, Load::MANY_CLIENTS, Load::DEPTH_16] {
        results.compare(&mut targets, &load, Cost, (TWO_WORKERS, PROXY), AtMost(FLAT));
    }
    for build in other_builds {
        for load in &results.loads {
            results.compare(&mut targets, load, Cost, (PROXY, build), AtMost(NO_REGRESSION));
        }
    }
    let cost = |load: Load| results.median(Cost, &load, PROXY);
    if let Some((many, few)) = cost(CONNECTED_5000).zip(cost(CONNECTED_500)) {
        targets.add("proxy: time per request, 5000 clients ÷ 500", many / few, AtMost(FLAT));
    }
    targets
}
