//! Counters and latencies, in Prometheus's text format.
//!
//! The only label that a user chooses is a [`Name`], which cannot hold anything to escape.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::{self, Display, Write};
use std::sync::Mutex;
use std::time::Duration;

use quickthaw_functions::Start;
use quickthaw_store::Name;
use quickthaw_sys::lock;

use super::Record;

const BOUNDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

/// How many latencies of each kind the status page's percentiles are taken from.
const RECENT: usize = 100;

#[derive(Debug, Default)]
struct Histogram {
    /// Cumulative.
    buckets: [u64; BOUNDS.len()],
    count: u64,
    sum: Duration,
    recent: VecDeque<Duration>,
}

#[derive(Debug, Default)]
struct OfFunction {
    outcomes: BTreeMap<&'static str, u64>,
    latencies: BTreeMap<Start, Histogram>,
}

#[derive(Debug, Default)]
struct Counts {
    functions: BTreeMap<Name, OfFunction>,
    phases: BTreeMap<&'static str, Histogram>,
    refreshes: u64,
    refusals: u64,
}

#[derive(Debug, Default)]
pub struct Metrics(Mutex<Counts>);

/// Each has a name, a description and a value.
pub type Gauges<'a> = &'a [(&'static str, &'static str, u64)];

#[derive(Clone, Copy, Debug)]
pub struct Latency {
    pub count: u64,
    pub median: Duration,
    pub p95: Duration,
}

impl Metrics {
    pub fn observe(&self, Record { call, served, whole, .. }: &Record<'_>) {
        self.count(call.version.name(), if served.answer.is_ok() { "ok" } else { "error" });
        let mut counts = lock(&self.0);
        let function = counts.functions.entry(call.version.name().clone()).or_default();
        function.latencies.entry(served.timing.start).or_default().add(whole.duration());
        for phase in served.timing.phases.iter().filter(|_| served.timing.start == Start::Restore) {
            counts.phases.entry(phase.name).or_default().add(phase.duration());
        }
    }

    pub fn count(&self, function: &Name, outcome: &'static str) {
        let functions = &mut lock(&self.0).functions;
        *functions.entry(function.clone()).or_default().outcomes.entry(outcome).or_default() += 1;
    }

    pub fn count_refresh(&self) {
        lock(&self.0).refreshes += 1;
    }

    pub fn count_refusal(&self) {
        lock(&self.0).refusals += 1;
    }

    /// Forgets the functions that are not among `deployed`, which is sorted.
    pub fn retain(&self, deployed: &[Name]) {
        lock(&self.0).functions.retain(|name, _| deployed.binary_search(name).is_ok());
    }

    pub fn failures(&self, function: &Name) -> u64 {
        let counts = lock(&self.0);
        let outcomes = counts.functions.get(function).into_iter().flat_map(|f| &f.outcomes);
        outcomes.filter(|(outcome, _)| **outcome != "ok").map(|(_, count)| count).sum()
    }

    pub fn latency(&self, function: &Name, start: Start) -> Option<Latency> {
        let counts = lock(&self.0);
        let histogram = counts.functions.get(function)?.latencies.get(&start)?;
        let mut sorted = Vec::from(histogram.recent.clone());
        sorted.sort_unstable();
        let at = |percent: usize| sorted[(sorted.len() * percent).div_ceil(100) - 1];
        Some(Latency { count: histogram.count, median: at(50), p95: at(95) })
    }

    pub fn render(&self, gauges: Gauges<'_>) -> Result<String, fmt::Error> {
        let (counts, mut text) = (lock(&self.0), String::new());
        for &(name, help, value) in gauges {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            Family::begin(&mut text, name, kind, help)?.sample("", "", value)?;
        }
        for (name, help, value) in [
            ("profile_refreshes_total", "Profiles refreshed after drift.", counts.refreshes),
            ("refused_requests_total", "Unauthorized, slow or oversized.", counts.refusals),
        ] {
            Family::begin(&mut text, name, "counter", help)?.sample("", "", value)?;
        }
        let mut family = Family::begin(&mut text, "invocations_total", "counter", "By outcome.")?;
        for (name, function) in &counts.functions {
            for (outcome, count) in &function.outcomes {
                family.sample("", &format!("function=\"{name}\",outcome=\"{outcome}\""), count)?;
            }
        }
        let help = "From the request to the answer, by start type.";
        let mut family = Family::begin(&mut text, "invocation_seconds", "histogram", help)?;
        for (name, function) in &counts.functions {
            for (start, histogram) in &function.latencies {
                let labels = format!("function=\"{name}\",start=\"{}\"", start.name());
                family.histogram(&labels, histogram)?;
            }
        }
        let help = "The phases of invocations that began with a restore.";
        let mut family = Family::begin(&mut text, "restore_phase_seconds", "histogram", help)?;
        for (phase, histogram) in &counts.phases {
            family.histogram(&format!("phase=\"{phase}\""), histogram)?;
        }
        Ok(text)
    }
}

impl Histogram {
    fn add(&mut self, time: Duration) {
        let first = BOUNDS.partition_point(|&bound| bound < time.as_secs_f64());
        self.buckets[first..].iter_mut().for_each(|bucket| *bucket += 1);
        self.count += 1;
        self.sum += time;
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(time);
    }
}

struct Family<'a> {
    text: &'a mut String,
    name: &'a str,
}

impl<'a> Family<'a> {
    fn begin(
        text: &'a mut String,
        name: &'a str,
        kind: &str,
        help: &str,
    ) -> Result<Self, fmt::Error> {
        writeln!(text, "# HELP quickthaw_{name} {help}\n# TYPE quickthaw_{name} {kind}")?;
        Ok(Self { text, name })
    }

    fn sample(&mut self, suffix: &str, labels: &str, value: impl Display) -> fmt::Result {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        writeln!(self.text, "quickthaw_{}{suffix}{open}{labels}{close} {value}", self.name)
    }

    fn histogram(&mut self, labels: &str, histogram: &Histogram) -> fmt::Result {
        for (bound, count) in BOUNDS.iter().zip(histogram.buckets) {
            self.sample("_bucket", &format!("{labels},le=\"{bound}\""), count)?;
        }
        self.sample("_bucket", &format!("{labels},le=\"+Inf\""), histogram.count)?;
        self.sample("_sum", labels, histogram.sum.as_secs_f64())?;
        self.sample("_count", labels, histogram.count)
    }
}
