//! One invocation in a guest of its own, measured.

use std::time::Instant;

use quickthaw_sys::procfs::{self, Usage};
use serde::Serialize;

use crate::input::Event;
use crate::phase::milliseconds;
use crate::{Answer, Function, Instance, Name, Observer, Request, Result, Store, Strategy};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    Boot,
    Restore,
    Warm,
}

impl Start {
    pub fn name(self) -> &'static str {
        match self {
            Self::Boot => "boot",
            Self::Restore => "restore",
            Self::Warm => "warm",
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub start: Start,
    pub vmm: &'static str,
    pub emulated: bool,
    /// `none` unless the guest was restored.
    pub strategy: String,
    /// From the request, before any prefetch, to the complete result.
    pub total_ms: f64,
    /// Until the guest ran. After a boot, until its runtime was ready.
    pub setup_ms: f64,
    pub invoke_ms: f64,
    /// From storage, by Quickthaw and the VMM together.
    pub read_bytes: u64,
    /// The VMM's.
    pub major_faults: u64,
    pub minor_faults: u64,
    /// The changes made to the VMM's mappings, the time that they took, and the time attached.
    pub mappings: usize,
    pub mapping_ms: f64,
    pub attached_ms: f64,
}

/// Measures from its creation.
#[derive(Debug)]
pub(crate) struct Meter {
    read_before: u64,
    requested: Instant,
}

impl Meter {
    pub fn start() -> Self {
        Self { read_before: procfs::read_bytes(std::process::id()), requested: Instant::now() }
    }

    /// Sends `request` to a guest that is ready now, and reports on everything since the start.
    pub fn invoke(
        self,
        function: &Function,
        instance: &mut Instance,
        (start, strategy): (Start, &Strategy),
        request: &Request,
        observer: &dyn Observer,
    ) -> Result<(Answer, Report)> {
        let pid = instance.process().id();
        let before = if start == Start::Warm { Usage::of(pid)? } else { Usage::default() };
        let setup = self.requested.elapsed();
        let answer = instance.invoke(request, observer)?;
        let total = self.requested.elapsed();
        let (usage, kind) = (Usage::of(pid).unwrap_or(before), function.manifest.platform.kind);
        let restored = instance.thawed().filter(|_| start == Start::Restore);
        let layering = restored.map(|thawed| thawed.restored.layering).unwrap_or_default();
        let report = Report {
            start,
            vmm: kind.vmm_name(),
            emulated: kind.is_emulated(),
            strategy: restored.map_or("none".into(), |_| strategy.to_string()),
            total_ms: milliseconds(total),
            setup_ms: milliseconds(setup),
            invoke_ms: milliseconds(total - setup),
            read_bytes: procfs::read_bytes(std::process::id()) - self.read_before
                + usage.read_bytes
                - before.read_bytes,
            major_faults: usage.major_faults - before.major_faults,
            minor_faults: usage.minor_faults - before.minor_faults,
            mappings: layering.steps,
            mapping_ms: milliseconds(layering.mapping),
            attached_ms: milliseconds(layering.attached),
        };
        Ok((answer, report))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub strategy: Strategy,
    /// Evict the function's files first.
    pub cold: bool,
    /// Do not use the snapshot.
    pub boot: bool,
}

/// The guest lives until this is dropped, so that the answer need not wait for its end.
#[derive(Debug)]
pub struct Invoked {
    pub answer: Answer,
    pub report: Report,
    _instance: Instance,
    _function: Function,
}

pub fn invoke(
    store: &Store,
    name: &Name,
    event: Event,
    options: &Options,
    observer: &dyn Observer,
) -> Result<Invoked> {
    let (Options { strategy, cold, boot }, request) = (options, Request::new(event));
    let mut meter = Meter::start();
    let mut function = store.function(name)?;
    let mut restorable = (!boot).then(|| function.prepare(strategy, observer)).transpose()?;
    if *cold {
        function.evict()?;
    }
    if let Some(restorable) = restorable.as_ref().filter(|_| strategy.starts_cached()) {
        restorable.snapshot.preload()?;
    }
    // What sets a measurement up is not part of it. The request then starts over, reading included.
    if *cold || strategy.name() != Strategy::default().name() {
        meter = Meter::start();
        function = store.function(name)?;
        restorable = (!boot).then(|| function.restorable()).transpose()?;
    }
    let (start, mut instance) = match restorable {
        Some(restorable) => (Start::Restore, restorable.restore(strategy, None, observer)?),
        None => (Start::Boot, function.boot(observer)?),
    };
    let (answer, report) =
        meter.invoke(&function, &mut instance, (start, strategy), &request, observer)?;
    Ok(Invoked { answer, report, _instance: instance, _function: function })
}
