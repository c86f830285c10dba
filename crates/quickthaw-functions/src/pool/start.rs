//! Starts a guest when none is warm.

use std::time::Instant;

use quickthaw_restore::thaw;
use quickthaw_vm::IdleVmm;

use super::shelves::Shelves;
use crate::invoke::Start;
use crate::{Error, Function, Instance, Observer, Phase, Restorable, Result, Strategy};

pub fn cheapest(
    function: &Function,
    shelves: &Shelves,
    phases: &mut Vec<Phase>,
    observer: &dyn Observer,
) -> Result<(Start, Instance)> {
    let began = Instant::now();
    match function.restore_arriving(phases) {
        Ok(Some(instance)) => return Ok((Start::Restore, instance)),
        Err(error @ Error::Shared(_)) => return Err(error),
        Ok(None) | Err(_) => {}
    }
    let restored = function.prepare(&Strategy::default(), observer).and_then(|restorable| {
        phases.push(Phase::since("check", began));
        // One VMM that was killed says nothing about the snapshot.
        restore(function, &restorable, shelves.take_spare(function), phases, observer)
            .or_else(|_| restore(function, &restorable, None, phases, observer))
    });
    match restored {
        Ok(instance) => Ok((Start::Restore, instance)),
        // A boot would need the same from that store.
        Err(error @ Error::Shared(_)) => Err(error),
        Err(error) => {
            observer.warn(&format!("booting, because the snapshot is unusable: {error}"));
            let began = Instant::now();
            let instance = function.boot(observer)?;
            phases.push(Phase::since("boot", began));
            Ok((Start::Boot, instance))
        }
    }
}

fn restore(
    function: &Function,
    restorable: &Restorable,
    spare: Option<Box<dyn IdleVmm>>,
    phases: &mut Vec<Phase>,
    observer: &dyn Observer,
) -> Result<Instance> {
    let mut vmm = Phase::since("vmm", Instant::now());
    let thawed = thaw(
        || Strategy::default().recipe(&restorable.snapshot),
        || {
            let mut blank = spare.map_or_else(|| restorable.spawn(), Ok)?;
            blank.wait_until_idle()?;
            vmm.end = Instant::now();
            Ok(blank)
        },
    )?;
    thawed.warnings.iter().for_each(|warning| observer.warn(warning));
    let load = Phase { name: "load", start: vmm.end, end: thawed.resumed_at };
    let instance = Instance::resume(thawed, function.manifest.clone())?;
    phases.extend([vmm, load, Phase::since("connect", load.end)]);
    Ok(instance)
}

/// The loader starts together with the VMM, and works beside all that follows.
pub fn prefetch_phase(instance: &Instance, phases: &[Phase]) -> Option<Phase> {
    let start = phases.iter().find(|phase| phase.name == "vmm")?.start;
    let arrivals = instance.thawed()?.loader.as_ref()?.loaded();
    Some(Phase { name: "prefetch", start, end: arrivals.into_iter().map(|(_, at)| at).max()? })
}
