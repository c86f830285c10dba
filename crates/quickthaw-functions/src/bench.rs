//! Compares ways to start one function: interleaved, each from a verified cold cache.

use std::str::FromStr;

use quickthaw_prefetch::cache;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::sets::Sets;
use quickthaw_restore::{Recording, Snapshot};
use quickthaw_sys::path_of;
use serde::Serialize;

use crate::input::Event;
use crate::invoke::{Meter, Report, Start};
use crate::{Function, Name, Observer, Request, Result, Store, Strategy};

#[derive(Clone, Debug)]
pub enum Variant {
    Boot,
    /// The second event in one clone.
    Warm,
    Restore(Strategy),
}

impl FromStr for Variant {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text {
            "boot" => Ok(Self::Boot),
            "warm" => Ok(Self::Warm),
            _ => text.parse().map(Self::Restore),
        }
    }
}

impl std::fmt::Display for Variant {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Boot => f.write_str("boot"),
            Self::Warm => f.write_str("warm"),
            Self::Restore(strategy) => strategy.fmt(f),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Series<R = Report> {
    pub variant: String,
    pub runs: Vec<R>,
    /// Each different result that the runs gave.
    pub results: Vec<String>,
}

impl<R> Series<R> {
    pub fn empty(variant: &impl ToString) -> Self {
        Self { variant: variant.to_string(), runs: Vec::new(), results: Vec::new() }
    }

    pub fn add(&mut self, run: R, results: impl IntoIterator<Item = String>) {
        self.runs.push(run);
        for result in results {
            if !self.results.contains(&result) {
                self.results.push(result);
            }
        }
    }

    /// The first quartile, the median and the third quartile of `figure`.
    pub fn quartiles(&self, figure: impl Fn(&R) -> f64) -> [f64; 3] {
        let mut values: Vec<f64> = self.runs.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().saturating_sub(1);
        let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
        [1, 2, 3].map(|quarter| at(last * quarter / 4).midpoint(at((last * quarter).div_ceil(4))))
    }
}

#[derive(Debug, Serialize)]
pub struct Comparison<R = Report> {
    pub disk: Option<Disk>,
    /// The non-zero bytes that the recorded runs touched.
    pub needed_bytes: u64,
    pub series: Vec<Series<R>>,
}

/// A boot takes seconds and varies little, so it is not repeated more often than this.
const MAX_BOOTS: usize = 3;

pub fn compare(
    store: &Store,
    name: &Name,
    event: &Event,
    variants: &[Variant],
    rounds: usize,
    observer: &dyn Observer,
) -> Result<Comparison> {
    let subject = Subject::prepare(store, name, variants, observer)?;
    observer.step(&format!("Measuring {rounds} rounds"));
    let mut series: Vec<_> = variants.iter().map(Series::empty).collect();
    for (round, index) in turns(rounds, variants.len()) {
        if matches!(variants[index], Variant::Boot) && round >= MAX_BOOTS {
            continue;
        }
        let (result, report) = run(&subject, &variants[index], event)?;
        series[index].add(report, [result]);
    }
    Ok(subject.comparison(series))
}

/// Each round and variant. The order turns, so that no variant always follows the same other one.
pub fn turns(rounds: usize, variants: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..rounds).flat_map(move |round| (0..variants).map(move |n| (round, (n + round) % variants)))
}

/// A function with all that the variants need made beforehand.
#[derive(Debug)]
pub struct Subject {
    pub function: Function,
    snapshot: Snapshot,
    dense: Option<Snapshot>,
}

impl Subject {
    pub fn prepare(
        store: &Store,
        name: &Name,
        variants: &[Variant],
        observer: &dyn Observer,
    ) -> Result<Self> {
        let function = store.function(name)?;
        let snapshot = function.prepare(&Strategy::default(), observer)?.snapshot;
        let mut dense = None;
        for variant in variants {
            if let Variant::Restore(strategy) = variant {
                function.prepare(strategy, observer)?;
                if is_stock(strategy) && dense.is_none() {
                    dense = Some(snapshot.with_dense_memory()?);
                }
            }
        }
        Ok(Self { function, snapshot, dense })
    }

    /// The snapshot as `strategy` gets it.
    pub fn snapshot(&self, strategy: &Strategy) -> &Snapshot {
        self.dense.as_ref().filter(|_| is_stock(strategy)).unwrap_or(&self.snapshot)
    }

    /// Leaves the page cache as `strategy` is to find it.
    pub fn reset(&self, strategy: &Strategy) -> Result<()> {
        self.function.evict()?;
        if strategy.starts_cached() {
            self.snapshot(strategy).preload()?;
            // The small files that describe the version count as cached too.
            self.function.lease.store.function(self.function.name())?.restorable()?;
        } else {
            self.snapshot(strategy).evict()?;
        }
        cache::prime_free_memory(self.snapshot.memory_seal.stamp.size);
        Ok(())
    }

    /// The pages that `event` touches, in order. The function's own profile stays as it is.
    pub fn trace(&self, event: &Event, observer: &dyn Observer) -> Result<Profile> {
        self.function.evict()?;
        let events = std::slice::from_ref(event);
        Ok(self.function.restorable()?.record(Recording::Exact, events, observer)?.remove(0))
    }

    pub fn comparison<R>(&self, series: Vec<Series<R>>) -> Comparison<R> {
        let Snapshot { files, memory_seal, .. } = &self.snapshot;
        let sets = Sets::new(self.snapshot.profile(Recording::Exact).ok().as_ref(), memory_seal);
        let disk = Disk::measure(&path_of(&files.memory)).ok();
        Comparison { disk, needed_bytes: sets.loading.bytes(), series }
    }
}

/// These stand for an unaided VMM, so they get the dense file that Firecracker would have written.
fn is_stock(strategy: &Strategy) -> bool {
    ["lazy", "cached"].contains(&strategy.name())
}

fn run(subject: &Subject, variant: &Variant, event: &Event) -> Result<(String, Report)> {
    let (request, default) = (Request::new(event.clone()), Strategy::default());
    let strategy = if let Variant::Restore(strategy) = variant { strategy } else { &default };
    let held = &subject.function;
    subject.reset(strategy)?;
    let mut meter = Meter::start();
    let function = held.lease.store.version(&held.manifest.name, Some(held.manifest.version))?;
    let (mut start, mut instance) = match variant {
        Variant::Boot => (Start::Boot, function.boot(&())?),
        _ => {
            let mut restorable = function.restorable()?;
            restorable.snapshot.files.memory = subject.snapshot(strategy).files.memory.clone();
            (Start::Restore, restorable.restore(strategy, None, &())?)
        }
    };
    let failed =
        |error: crate::FunctionError| error.during(format!("the function failed under {variant}"));
    if matches!(variant, Variant::Warm) {
        instance.invoke(&request, &())?.map_err(failed)?;
        instance.settle();
        // The runtime is still asking for its next event when the answer arrives.
        std::thread::sleep(std::time::Duration::from_millis(50));
        (start, meter) = (Start::Warm, Meter::start());
    }
    let (answer, report) =
        meter.invoke(&function, &mut instance, (start, strategy), &request, &())?;
    Ok((String::from_utf8_lossy(&answer.map_err(failed)?).into_owned(), report))
}
