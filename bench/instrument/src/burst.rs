//! Many cold restores at one moment.
//!
//! Every strategy gets the sparse memory file here, which helps `lazy`: a dense one for each of 64
//! snapshots would fill the disk.

use std::sync::{Barrier, OnceLock};
use std::time::Instant;

use anyhow::Context;
use quickthaw::bench::{Series, turns};
use quickthaw_functions::start::{Options, start};
use quickthaw_functions::{Instance, Request, milliseconds, record};
use quickthaw_restore::Strategy;
use quickthaw_store::{Local, Registry, Version};
use quickthaw_sys::{join_scoped, procfs};
use serde::Serialize;

use crate::{Trial, Warnings};

#[derive(Debug, Serialize)]
pub struct Bursts {
    series: Vec<Series<Burst>>,
}

#[derive(Debug, Serialize)]
struct Burst {
    /// The mean over the clones, from the common request to each one's result.
    total_ms: f64,
    slowest_ms: f64,
    read_bytes: u64,
    /// Of all VMM processes together.
    proportional_bytes: u64,
}

struct Answered {
    instance: Instance,
    result: String,
    total_ms: f64,
}

pub fn compare(stores: &[Local], clones: usize, trial: &Trial) -> anyhow::Result<Bursts> {
    let functions = stores.iter().take(clones).map(|store| store.open(&trial.name, None));
    let functions = functions.collect::<Result<Vec<_>, _>>()?;
    for function in &functions {
        for strategy in &trial.strategies {
            record::prepare(function, strategy, &Warnings)?;
        }
    }
    let mut series: Vec<_> = trial.strategies.iter().map(Series::empty).collect();
    for (_, index) in turns(trial.rounds, series.len()) {
        let strategy = &trial.strategies[index];
        functions.iter().try_for_each(Version::evict)?;
        let mut held = Vec::new();
        for function in functions.iter().filter(|_| strategy.starts_cached()) {
            held.extend(function.snapshot()?.hold()?);
        }
        let (burst, results) = burst(&functions, clones, strategy, trial)
            .with_context(|| format!("a burst failed under {strategy}"))?;
        series[index].add(burst, results);
    }
    Ok(Bursts { series })
}

fn burst(
    functions: &[Version],
    clones: usize,
    strategy: &Strategy,
    trial: &Trial,
) -> anyhow::Result<(Burst, Vec<String>)> {
    let read_before = procfs::read_bytes(std::process::id());
    let ready = Barrier::new(clones);
    let requested = OnceLock::new();
    let clone = |function: &Version| {
        ready.wait();
        let requested = requested.get_or_init(Instant::now);
        let options =
            Options { strategy: strategy.clone(), is_prepared: true, ..Options::default() };
        let (mut instance, mut timing) = start(function, options, &Warnings)?;
        let answer = instance.invoke(&Request::new(trial.event.clone()), &mut timing, &())?;
        let total_ms = milliseconds(requested.elapsed());
        instance.stop_prefetch();
        let result = String::from_utf8(answer.map_err(|error| anyhow::anyhow!("{error}"))?)?;
        anyhow::Ok(Answered { instance, result, total_ms })
    };
    let answered = std::thread::scope(|scope| {
        let each = functions.iter().cycle().take(clones);
        let threads: Vec<_> = each.map(|function| scope.spawn(|| clone(function))).collect();
        threads.into_iter().map(join_scoped).collect::<anyhow::Result<Vec<_>>>()
    })?;
    let times = || answered.iter().map(|clone| clone.total_ms);
    let pids = || answered.iter().map(|clone| clone.instance.process().id());
    let burst = Burst {
        total_ms: times().sum::<f64>() / clones as f64,
        slowest_ms: times().fold(0.0, f64::max),
        read_bytes: procfs::read_bytes(std::process::id()) - read_before
            + pids().map(procfs::read_bytes).sum::<u64>(),
        proportional_bytes: pids().map(proportional_bytes).sum::<anyhow::Result<_>>()?,
    };
    Ok((burst, answered.into_iter().map(|clone| clone.result).collect()))
}

fn proportional_bytes(pid: u32) -> anyhow::Result<u64> {
    let totals = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
    Ok(procfs::field(&totals, "Pss:").context("the kernel reports no PSS")? * 1024)
}
