//! Paging without a guest: a native process touches the pages that a real guest touched.
//!
//! The strategies run unchanged. Only the process in which they restore is not a VMM.

mod process;
pub mod toucher;
mod trace;

use std::time::Instant;

use anyhow::{Context, ensure};
use quickthaw::bench::{Comparison, Series, Target, Variant, turns};
use quickthaw_functions::milliseconds;
use quickthaw_restore::{Strategy, thaw};
use quickthaw_store::Local;
use quickthaw_sys::procfs::{self, Usage};
use quickthaw_vm::IdleVmm;
use serde::Serialize;

use self::process::Standin;
use self::trace::Trace;
use crate::{Trial, Warnings};

#[derive(Debug, Serialize)]
pub struct Run {
    total_ms: f64,
    setup_ms: f64,
    read_bytes: u64,
    major_faults: u64,
    minor_faults: u64,
}

pub fn compare(store: &Local, trial: &Trial) -> anyhow::Result<Comparison<Run>> {
    let variants: Vec<_> = trial.strategies.iter().cloned().map(Variant::Restore).collect();
    let target = Target::prepare(store, &trial.name, &variants, &Warnings)?;
    let trace = Trace::of(&target.trace(&trial.event, &Warnings)?);
    let expected = trace.checksum_from_files(target.snapshot(&Strategy::default()))?;
    let mut series: Vec<_> = variants.iter().map(Series::empty).collect();
    for (_, index) in turns(trial.rounds, variants.len()) {
        let strategy = &trial.strategies[index];
        let (run, checksum) = replay(&target, strategy, &trace)
            .with_context(|| format!("the replay failed under {strategy}"))?;
        ensure!(checksum == expected, "under {strategy}, the pages differ from the snapshot's");
        series[index].add(run, [checksum.to_string()]);
    }
    Ok(target.comparison(series))
}

fn replay(target: &Target<'_>, strategy: &Strategy, trace: &Trace) -> anyhow::Result<(Run, u64)> {
    let snapshot = target.snapshot(strategy);
    // It is started beforehand for every strategy, as the daemon starts its VMMs.
    let standin = Standin::start(snapshot, trace)?;
    let pid = standin.process().id();
    let _held = target.reset(strategy)?;
    let before = Usage::of(pid)?;
    let own_before = procfs::read_bytes(std::process::id());

    let requested = Instant::now();
    let mut thawed = thaw(|| strategy.recipe(snapshot), || Ok(Box::new(standin)))?;
    let setup = requested.elapsed();
    let checksum = process::await_checksum(&mut *thawed.restored.vm)?;
    let total = requested.elapsed();

    ensure!(thawed.warnings.is_empty(), "{}", thawed.warnings.join("; "));
    let after = Usage::of(pid)?;
    let own_after = procfs::read_bytes(std::process::id());
    let run = Run {
        total_ms: milliseconds(total),
        setup_ms: milliseconds(setup),
        read_bytes: own_after - own_before + after.read_bytes - before.read_bytes,
        major_faults: after.major_faults - before.major_faults,
        minor_faults: after.minor_faults - before.minor_faults,
    };
    Ok((run, checksum))
}
