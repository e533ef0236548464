//! CPU time per request as bars: one panel for each load, each with its own scale.

use crate::front::{HAPROXY, PROXY, TWEMPROXY};
use crate::load::{Driver, Load};
use crate::report::figure;
use crate::results::{Measure, Results};

/// Each front's name, label and colour.
const BARS: [(&str, &str, &str); 3] = [
    (PROXY, "sentinel-proxy", "#c6302b"),
    (HAPROXY, "HAProxy", "#8c959f"),
    (TWEMPROXY, "twemproxy", "#8c959f"),
];
const COLUMNS: usize = 2;
const MARGIN: usize = 20;
const TITLE_HEIGHT: usize = 60;
const PANEL_WIDTH: usize = 390;
const PANEL_HEIGHT: usize = 108;
const LABEL_WIDTH: usize = 104;
const LONGEST_BAR: f64 = 210.0;
const ROW_HEIGHT: usize = 22;

pub fn draw(results: &Results) -> String {
    let loads = results.loads.iter().filter(|l| matches!(l.driver, Driver::RedisBenchmark { .. }));
    let panels: Vec<String> = loads.enumerate().map(|(i, load)| panel(results, load, i)).collect();
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = TITLE_HEIGHT + panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT;
    let panels = panels.concat();
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%" height="100%" fill="#fff"/>
<text x="{MARGIN}" y="32" font-size="17"><tspan font-weight="bold">CPU time per request</tspan>, in µs on one thread. Shorter is better.</text>
{panels}</svg>
"##
    )
}

fn panel(results: &Results, load: &Load, index: usize) -> String {
    let bars: Vec<(&str, &str, f64)> = BARS
        .iter()
        .filter_map(|&(front, label, colour)| {
            Some((label, colour, results.median(Measure::Cost, load, front)?))
        })
        .collect();
    let most = bars.iter().map(|&(.., cost)| cost).fold(0.0, f64::max);
    let rows = bars.iter().enumerate().map(|(row, &(label, colour, cost))| {
        let (top, length) = (20 + row * ROW_HEIGHT, LONGEST_BAR * cost / most);
        let (baseline, end, cost) = (top + 13, LABEL_WIDTH as f64 + length + 6.0, figure(cost));
        format!(
            r#"<text y="{baseline}">{label}</text><rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="16" fill="{colour}"/><text x="{end:.1}" y="{baseline}">{cost}</text>
"#
        )
    });
    let left = MARGIN + index % COLUMNS * PANEL_WIDTH;
    let top = TITLE_HEIGHT + index / COLUMNS * PANEL_HEIGHT;
    let (title, rows) = (load.describe(), rows.collect::<String>());
    format!(
        r#"<g transform="translate({left} {top})"><text y="10" font-weight="bold">{title}</text>
{rows}</g>
"#
    )
}
