//! Compares ways to start one function: in shuffled rounds, each from a verified cold cache.

use std::str::FromStr;

use quickthaw_functions::start::{Mode, Options, start};
use quickthaw_functions::{Error, Event, Request, Restorable, Result, Timing, learn, record};
use quickthaw_prefetch::cache::{self, Held};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::sets::Sets;
use quickthaw_restore::{Recording, Snapshot, Strategy};
use quickthaw_store::{Name, Registry, Version};
use quickthaw_sys::procfs::Usage;
use quickthaw_sys::{Observer, OrLog, path_of};
use serde::Serialize;

use crate::measure::{Meter, Report};

#[derive(Clone, Debug)]
pub enum Variant {
    Boot,
    /// The second event in one clone.
    Warm,
    Restore(Strategy),
}

impl FromStr for Variant {
    type Err = quickthaw_restore::ParseStrategyError;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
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
pub struct Comparison {
    pub disk: Option<Disk>,
    /// The non-zero bytes that the recorded runs touched.
    pub needed_bytes: u64,
    pub series: Vec<Series>,
}

/// A boot takes seconds and varies little, so it is not repeated more often than this.
const MAX_BOOTS: usize = 3;

pub fn compare(
    registry: &dyn Registry,
    name: &Name,
    event: &Event,
    variants: &[Variant],
    rounds: usize,
    observer: &dyn Observer,
) -> Result<Comparison> {
    // A function without samples is recorded with this event, for every strategy alike.
    let version = registry.open(name, None)?;
    while learn::by_replay(&version, event)?.is_some() {}
    for variant in variants {
        if let Variant::Restore(strategy) = variant {
            record::prepare_for(&version, strategy, Some(event), observer)?;
        }
    }
    let target = Target::prepare(registry, name, variants, observer)?;
    observer.step(&format!("Measuring {rounds} rounds"));
    let mut series: Vec<_> = variants.iter().map(Series::empty).collect();
    for (round, index) in turns(rounds, variants.len()) {
        if matches!(variants[index], Variant::Boot) && round >= MAX_BOOTS {
            continue;
        }
        let (result, report) = run(&target, &variants[index], event)?;
        series[index].add(report, [result]);
    }
    Ok(target.comparison(series))
}

/// Each round and variant. Each round is shuffled, so that no variant always follows the same other one.
pub fn turns(rounds: usize, variants: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..rounds).flat_map(move |round| {
        let mut order: Vec<_> = (0..variants).collect();
        fastrand::shuffle(&mut order);
        order.into_iter().map(move |variant| (round, variant))
    })
}

/// A function with all that the variants need made beforehand.
#[derive(Debug)]
pub struct Target<'a> {
    registry: &'a dyn Registry,
    version: Version,
    snapshot: Snapshot,
    dense: Option<Snapshot>,
}

impl<'a> Target<'a> {
    pub fn prepare(
        registry: &'a dyn Registry,
        name: &Name,
        variants: &[Variant],
        observer: &dyn Observer,
    ) -> Result<Self> {
        let version = registry.open(name, None)?;
        let snapshot = record::prepare(&version, &Strategy::default(), observer)?.snapshot;
        let mut dense = None;
        for variant in variants {
            if let Variant::Restore(strategy) = variant {
                record::prepare(&version, strategy, observer)?;
                if is_stock(strategy) && dense.is_none() {
                    dense = Some(snapshot.with_dense_memory()?);
                }
            }
        }
        Ok(Self { registry, version, snapshot, dense })
    }

    /// The snapshot as `strategy` gets it.
    pub fn snapshot(&self, strategy: &Strategy) -> &Snapshot {
        self.dense.as_ref().filter(|_| is_stock(strategy)).unwrap_or(&self.snapshot)
    }

    /// Leaves the page cache as `strategy` is to find it, while the result lives.
    fn reset(&self, strategy: &Strategy) -> Result<Vec<Held>> {
        self.version.evict()?;
        let mut held = Vec::new();
        if strategy.starts_cached() {
            held = self.snapshot(strategy).hold()?;
            // The small files that describe the version count as cached too.
            Restorable::check(&self.reopen()?)?;
        } else {
            self.snapshot(strategy).evict()?;
        }
        cache::prime_free_memory(self.snapshot.memory_seal.stamp.size);
        Ok(held)
    }

    /// The pages that `event` touches, in order. The function's own profile stays as it is.
    pub fn trace(&self, event: &Event, observer: &dyn Observer) -> Result<Profile> {
        self.version.evict()?;
        record::trace(&self.version, event, observer)
    }

    /// Reads the files that describe the version again, as a request would.
    fn reopen(&self) -> Result<Version> {
        Ok(self.registry.open(self.version.name(), Some(self.version.number()))?)
    }

    fn comparison(&self, series: Vec<Series>) -> Comparison {
        let Snapshot { files, memory_seal, .. } = &self.snapshot;
        let sets = Sets::new(
            self.snapshot.profile(Recording::Exact).or_log("size the working set").as_ref(),
            memory_seal,
        );
        let disk = Disk::measure(&path_of(&files.memory)).or_log("measure the disk");
        Comparison { disk, needed_bytes: sets.loading.bytes(), series }
    }
}

/// These stand for an unaided VMM, so they get the dense file that Firecracker would have written.
fn is_stock(strategy: &Strategy) -> bool {
    ["lazy", "cached"].contains(&strategy.name())
}

fn run(target: &Target<'_>, variant: &Variant, event: &Event) -> Result<(String, Report)> {
    let request = Request::new(event.clone());
    let (mode, strategy) = match variant {
        Variant::Boot => (Mode::Boot, Strategy::default()),
        Variant::Warm => (Mode::Restore, Strategy::default()),
        Variant::Restore(strategy) => (Mode::Restore, strategy.clone()),
    };
    let options = Options {
        mode,
        strategy: strategy.clone(),
        is_prepared: true,
        memory: Some(target.snapshot(&strategy).files.memory.clone()),
        ..Options::default()
    };
    let failed = |error| Error::function(format!("the function failed under {variant}"), error);
    let _held = target.reset(&strategy)?;

    let mut meter = Meter::start(Usage::default());
    let version = target.reopen()?;
    let (mut instance, mut timing) = start(&version, options, &())?;
    if matches!(variant, Variant::Warm) {
        instance.invoke(&request, &mut timing, &())?.map_err(failed)?;
        instance.stop_prefetch();
        // The runtime is still asking for its next event when the answer arrives.
        std::thread::sleep(std::time::Duration::from_millis(50));
        timing = Timing::default();
        meter = Meter::start(Usage::of(instance.process().id())?);
    }
    let answer = instance.invoke(&request, &mut timing, &())?;
    let report = meter.report(&version, &instance, &strategy, &timing);
    Ok((String::from_utf8_lossy(&answer.map_err(failed)?).into_owned(), report))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_round_has_each_variant_once_and_any_may_follow_any_other() {
        fastrand::seed(1);
        let turns: Vec<_> = turns(100, 5).collect();
        assert_eq!((turns.len(), BTreeSet::from_iter(&turns).len()), (500, 500));
        let within_a_round = turns.windows(2).filter(|pair| pair[0].0 == pair[1].0);
        let neighbours: BTreeSet<_> = within_a_round.map(|pair| (pair[0].1, pair[1].1)).collect();
        assert_eq!(neighbours.len(), 5 * 4);
    }
}
