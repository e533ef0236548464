//! One scrape's page, in Prometheus's text format.
//!
//! Workers count in plain integers of their own, so that a request pays for no atomic and no
//! look-up. Each scrape copies those counts into a fresh recorder, which also means that the series
//! of a node or group that is gone disappear with it.

use std::collections::BTreeMap;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::formatting::{
    write_help_line, write_metric_line, write_type_line,
};
use metrics_exporter_prometheus::{LabelSet, PrometheusBuilder, PrometheusRecorder};

use crate::report::{LATENCY_BOUNDS_MICROS, Latency};

type Labels<'a> = &'a [(&'static str, &'a str)];

const METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

pub struct Exposition {
    recorder: PrometheusRecorder,
    /// The text of each family that a recorder cannot take: counts that are already in buckets or
    /// summed, and counters with a fraction.
    written: BTreeMap<&'static str, String>,
}

impl Exposition {
    pub fn new() -> Self {
        Self { recorder: PrometheusBuilder::new().build_recorder(), written: BTreeMap::new() }
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, labels: Labels, value: f64) {
        self.recorder.describe_gauge(name.into(), None, help.into());
        self.recorder.register_gauge(&key(name, labels), &METADATA).set(value);
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: Labels, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&key(name, labels), &METADATA).absolute(value);
    }

    pub fn seconds_counter(&mut self, name: &'static str, help: &str, seconds: f64) {
        self.family(name, help, "counter", &[]).sample(None, seconds);
    }

    pub fn summary(
        &mut self,
        name: &'static str,
        help: &str,
        labels: Labels,
        sum: f64,
        count: u64,
    ) {
        let mut series = self.family(name, help, "summary", labels);
        series.sample(Some("sum"), sum);
        series.sample(Some("count"), count as f64);
    }

    pub fn histogram(&mut self, name: &'static str, help: &str, labels: Labels, latency: &Latency) {
        let mut series = self.family(name, help, "histogram", labels);
        let mut below = 0;
        for (&bound, count) in LATENCY_BOUNDS_MICROS.iter().zip(latency.buckets) {
            below += count;
            series.bucket(&(bound as f64 / 1e6).to_string(), below);
        }
        series.bucket("+Inf", latency.count());
        series.sample(Some("sum"), latency.sum_micros as f64 / 1e6);
        series.sample(Some("count"), latency.count() as f64);
    }

    /// Families are in the order of their names, and a recorder's series in that of their labels,
    /// so that two scrapes can be compared by eye.
    pub fn encode(self) -> String {
        let rendered = self.recorder.handle().render();
        let mut families: Vec<String> = self.written.into_values().collect();
        families.extend(rendered.split_terminator("\n\n").map(|family| {
            let mut lines: Vec<&str> = family.lines().collect();
            lines.sort_by_key(|&line| (!line.starts_with('#'), line));
            lines.join("\n") + "\n"
        }));
        families.sort();
        families.concat()
    }

    fn family(&mut self, name: &'static str, help: &str, kind: &str, labels: Labels) -> Series<'_> {
        let text = self.written.entry(name).or_default();
        if text.is_empty() {
            write_help_line(text, name, None, None, help);
            write_type_line(text, name, None, None, kind);
        }
        let labels = LabelSet::from_key_and_global(&key(name, labels), &Default::default());
        Series { text, name, labels }
    }
}

struct Series<'a> {
    text: &'a mut String,
    name: &'static str,
    labels: LabelSet,
}

impl Series<'_> {
    fn sample(&mut self, suffix: Option<&'static str>, value: f64) {
        write_metric_line::<&str, _>(self.text, self.name, suffix, &self.labels, None, value, None);
    }

    fn bucket(&mut self, bound: &str, count: u64) {
        let bound = Some(("le", bound));
        write_metric_line(self.text, self.name, Some("bucket"), &self.labels, bound, count, None);
    }
}

fn key(name: &'static str, labels: Labels) -> Key {
    // The exporter takes a backslash for the start of an escape, and would turn two into one.
    let label =
        |&(name, value): &(&'static str, &str)| Label::new(name, value.replace('\\', r"\\"));
    Key::from_parts(name, labels.iter().map(label).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn label_values_keep_every_backslash_and_quote() {
        let mut page = Exposition::new();
        page.gauge("g", "G.", &[("master", r#"a\\b\"c\"#)], 1.0);
        assert_eq!(page.encode().lines().last(), Some(r#"g{master="a\\\\b\\\"c\\"} 1"#));
    }

    #[test]
    fn families_and_series_are_sorted_and_buckets_add_up() {
        let mut latency = Latency::default();
        latency.record(Duration::from_micros(200), 3);
        latency.record(Duration::from_secs(20), 1);
        let mut page = Exposition::new();
        page.counter("c_total", "C.", &[("kind", "y")], 2);
        page.counter("c_total", "C.", &[("kind", "x")], u64::MAX);
        page.histogram("b_seconds", "B.", &[], &latency);
        page.gauge("a", "A.", &[], -0.5);
        let text = page.encode();
        assert!(
            text.starts_with("# HELP a A.\n# TYPE a gauge\na -0.5\n# HELP b_seconds"),
            "{text}"
        );
        assert!(text.contains("{le=\"0.0001\"} 0\nb_seconds_bucket{le=\"0.00025\"} 3\n"), "{text}");
        let end = "{le=\"15\"} 3\nb_seconds_bucket{le=\"+Inf\"} 4\nb_seconds_sum 20.0006\n\
            b_seconds_count 4\n# HELP c_total C.\n# TYPE c_total counter\n\
            c_total{kind=\"x\"} 18446744073709551615\nc_total{kind=\"y\"} 2\n";
        assert!(text.ends_with(end), "{text}");
    }
}
