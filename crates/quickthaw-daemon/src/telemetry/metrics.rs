//! Counters and latencies, for Prometheus and for the status page.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};
use quickthaw_functions::Start;
use quickthaw_store::Name;
use quickthaw_sys::lock;

use crate::call::Record;

const BOUNDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

/// How many latencies of each kind the status page's percentiles are taken from.
const RECENT: usize = 100;

/// A counter or a gauge, as it is at one scrape. Its name gets the prefix `quickthaw_`.
#[derive(Debug)]
pub struct Measure {
    name: &'static str,
    help: &'static str,
    value: Box<dyn Metric>,
}

impl Measure {
    /// A counter's name also gets the suffix `_total`.
    pub fn counter(name: &'static str, help: &'static str, value: u64) -> Self {
        Self { name, help, value: Box::new(ConstCounter::new(value)) }
    }

    pub fn gauge(name: &'static str, help: &'static str, value: u64) -> Self {
        Self { name, help, value: Box::new(ConstGauge::new(value)) }
    }
}

/// Gives further measures for each scrape, on a thread that may block.
pub struct Measures(pub Box<dyn Fn() -> Vec<Measure> + Send + Sync>);

impl fmt::Debug for Measures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Measures")
    }
}

#[derive(Debug)]
struct Times {
    histogram: Histogram,
    count: u64,
    recent: VecDeque<Duration>,
}

impl Default for Times {
    fn default() -> Self {
        Self { histogram: Histogram::new(BOUNDS), count: 0, recent: VecDeque::new() }
    }
}

impl Times {
    fn add(&mut self, time: Duration) {
        self.histogram.observe(time.as_secs_f64());
        self.count += 1;
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(time);
    }
}

#[derive(Debug, Default)]
struct OfFunction {
    outcomes: BTreeMap<&'static str, u64>,
    latencies: BTreeMap<Start, Times>,
}

#[derive(Debug, Default)]
struct Counts {
    functions: BTreeMap<Name, OfFunction>,
    phases: BTreeMap<&'static str, Times>,
    refreshes: u64,
    refusals: u64,
}

#[derive(Debug, Default)]
pub struct Metrics {
    counts: Arc<Mutex<Counts>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Latency {
    pub count: u64,
    pub median: Duration,
    pub p95: Duration,
}

impl Metrics {
    pub fn observe(&self, Record { call, served, whole, .. }: &Record<'_>) {
        self.count(call.version.name(), if served.answer.is_ok() { "ok" } else { "error" });
        let mut counts = lock(&self.counts);
        let function = counts.functions.entry(call.version.name().clone()).or_default();
        function.latencies.entry(served.timing.start).or_default().add(whole.duration());
        for phase in served.timing.phases.iter().filter(|_| served.timing.start == Start::Restore) {
            counts.phases.entry(phase.name).or_default().add(phase.duration());
        }
    }

    pub fn count(&self, function: &Name, outcome: &'static str) {
        let functions = &mut lock(&self.counts).functions;
        *functions.entry(function.clone()).or_default().outcomes.entry(outcome).or_default() += 1;
    }

    pub fn count_refresh(&self) {
        lock(&self.counts).refreshes += 1;
    }

    pub fn count_refusal(&self) {
        lock(&self.counts).refusals += 1;
    }

    /// Forgets the functions that are not among `deployed`, which is sorted.
    pub fn retain(&self, deployed: &[Name]) {
        lock(&self.counts).functions.retain(|name, _| deployed.binary_search(name).is_ok());
    }

    pub fn failures(&self, function: &Name) -> u64 {
        let counts = lock(&self.counts);
        let outcomes = counts.functions.get(function).into_iter().flat_map(|f| &f.outcomes);
        outcomes.filter(|(outcome, _)| **outcome != "ok").map(|(_, count)| count).sum()
    }

    pub fn latency(&self, function: &Name, start: Start) -> Option<Latency> {
        let counts = lock(&self.counts);
        let times = counts.functions.get(function)?.latencies.get(&start)?;
        let mut sorted = Vec::from(times.recent.clone());
        sorted.sort_unstable();
        let at = |percent: usize| sorted[(sorted.len() * percent).div_ceil(100) - 1];
        Some(Latency { count: times.count, median: at(50), p95: at(95) })
    }

    /// The daemon's own counts, with `measures`, in Prometheus's text format.
    pub fn render(&self, measures: Vec<Measure>) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("quickthaw");
        registry.register_collector(Box::new(Scrape { measures, counts: self.counts.clone() }));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry)?;
        Ok(text)
    }
}

/// The crate's own families cannot be listed, as the status page and [`Metrics::retain`] need.
#[derive(Debug)]
struct Scrape {
    measures: Vec<Measure>,
    counts: Arc<Mutex<Counts>>,
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let counts = lock(&self.counts);
        let own = [
            Measure::counter(
                "profile_refreshes",
                "Profiles refreshed after drift.",
                counts.refreshes,
            ),
            Measure::counter(
                "refused_requests",
                "Unauthorized, slow or oversized.",
                counts.refusals,
            ),
        ];
        for Measure { name, help, value } in self.measures.iter().chain(&own) {
            value.encode(encoder.encode_descriptor(name, help, None, value.metric_type())?)?;
        }

        let help = "By outcome.";
        let mut family =
            encoder.encode_descriptor("invocations", help, None, MetricType::Counter)?;
        for (name, function) in &counts.functions {
            for (&outcome, &count) in &function.outcomes {
                let labels = [("function", name.as_str()), ("outcome", outcome)];
                ConstCounter::new(count).encode(family.encode_family(&labels)?)?;
            }
        }

        let help = "From the request to the answer, by start type.";
        let mut family =
            encoder.encode_descriptor("invocation_seconds", help, None, MetricType::Histogram)?;
        for (name, function) in &counts.functions {
            for (start, times) in &function.latencies {
                let labels = [("function", name.as_str()), ("start", start.name())];
                times.histogram.encode(family.encode_family(&labels)?)?;
            }
        }

        let help = "The phases of invocations that began with a restore.";
        let mut family = encoder.encode_descriptor(
            "restore_phase_seconds",
            help,
            None,
            MetricType::Histogram,
        )?;
        for (&phase, times) in &counts.phases {
            times.histogram.encode(family.encode_family(&[("phase", phase)])?)?;
        }
        Ok(())
    }
}
