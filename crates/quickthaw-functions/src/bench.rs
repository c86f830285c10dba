//! Compares ways to start one function: interleaved, each from a verified cold cache.

use std::str::FromStr;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::sys::path_of;
use quickthaw_restore::Snapshot;
use quickthaw_restore::record::Recording;
use quickthaw_restore::sets::Sets;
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
pub struct Series {
    pub variant: String,
    pub runs: Vec<Report>,
    /// Each different result that the runs gave.
    pub results: Vec<String>,
}

impl Series {
    /// The first quartile, the median and the third quartile of `figure`.
    pub fn quartiles(&self, figure: impl Fn(&Report) -> f64) -> [f64; 3] {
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
    store: &Store,
    name: &Name,
    event: &Event,
    variants: &[Variant],
    rounds: usize,
    observer: &dyn Observer,
) -> Result<Comparison> {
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
    let empty = |variant: &Variant| Series {
        variant: variant.to_string(),
        runs: Vec::new(),
        results: Vec::new(),
    };
    let mut series: Vec<_> = variants.iter().map(empty).collect();
    observer.step(&format!("Measuring {rounds} rounds"));
    for round in 0..rounds {
        // The order turns, so that no variant always follows the same other one.
        for index in (0..variants.len()).map(|index| (index + round) % variants.len()) {
            if matches!(variants[index], Variant::Boot) && round >= MAX_BOOTS {
                continue;
            }
            let (result, report) = run(&function, &variants[index], dense.as_ref(), event)?;
            let Series { runs, results, .. } = &mut series[index];
            runs.push(report);
            if !results.contains(&result) {
                results.push(result);
            }
        }
    }
    let sets = Sets::new(snapshot.profile(Recording::Exact).ok().as_ref(), &snapshot.memory_seal);
    // The best of several, so that a noisy moment does not raise the floor.
    let measured = (0..5).filter_map(|_| Disk::measure(&path_of(&snapshot.files.memory)).ok());
    let disk = measured.max_by_key(|disk| disk.bytes_per_second);
    Ok(Comparison { disk, needed_bytes: sets.loading.bytes(), series })
}

/// These stand for an unaided VMM, so they get the dense file that Firecracker would have written.
fn is_stock(strategy: &Strategy) -> bool {
    ["lazy", "cached"].contains(&strategy.name())
}

fn run(
    held: &Function,
    variant: &Variant,
    dense: Option<&Snapshot>,
    event: &Event,
) -> Result<(String, Report)> {
    let (request, default) = (Request::new(event.clone())?, Strategy::default());
    let strategy = if let Variant::Restore(strategy) = variant { strategy } else { &default };
    let dense = dense.filter(|_| is_stock(strategy));
    held.evict()?;
    match dense {
        Some(dense) if strategy.starts_cached() => {
            dense.preload()?;
            // The small files that describe the version count as cached too.
            held.lease.store.function(&held.manifest.name)?.restorable()?;
        }
        Some(dense) => dense.evict()?,
        None => {}
    }
    let mut meter = Meter::start();
    let function = held.lease.store.version(&held.manifest.name, Some(held.manifest.version))?;
    let (mut start, mut instance) = match variant {
        Variant::Boot => (Start::Boot, function.boot(&())?),
        _ => {
            let mut restorable = function.restorable()?;
            if let Some(dense) = dense {
                restorable.snapshot.files.memory = dense.files.memory.clone();
            }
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
