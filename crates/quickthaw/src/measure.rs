//! One invocation in a guest of its own, measured.

use std::time::Instant;

use quickthaw_functions::start::{self, Mode, start};
use quickthaw_functions::volume::{self, VolumeGuest};
use quickthaw_functions::{
    Answer, Event, Instance, Request, Result, Start, Timing, learn, milliseconds, record,
};
use quickthaw_restore::Strategy;
use quickthaw_store::{Name, Registry, Version};
use quickthaw_sys::procfs::{self, Usage};
use quickthaw_sys::{Observer, OrLog};
use serde::Serialize;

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

/// Adds the kernel's counters to a [`Timing`]. It counts from its creation.
#[derive(Debug)]
pub(crate) struct Meter {
    read_before: u64,
    /// What the VMM had used by then.
    used_before: Usage,
    requested: Instant,
}

impl Meter {
    pub fn start(used_before: Usage) -> Self {
        let read_before = procfs::read_bytes(std::process::id());
        Self { read_before, used_before, requested: Instant::now() }
    }

    /// Call it as soon as `instance` has answered.
    pub fn report(
        self,
        version: &Version,
        instance: &Instance,
        strategy: &Strategy,
        timing: &Timing,
    ) -> Report {
        let execute = timing.phase(Timing::EXECUTE).expect("the guest has had an event");
        let before = self.used_before;
        let usage = Usage::of(instance.process().id()).or_log("count the VMM's faults");
        let usage = usage.unwrap_or(before);
        let own_read_bytes = procfs::read_bytes(std::process::id()) - self.read_before;
        let restored = instance.thawed().filter(|_| timing.start == Start::Restore);
        let layering = restored.map(|thawed| thawed.restored.layered.cost).unwrap_or_default();
        let kind = version.manifest.platform.kind;
        let report = Report {
            start: timing.start,
            vmm: kind.vmm_name(),
            emulated: kind.is_emulated(),
            strategy: restored.map_or("none".into(), |_| strategy.to_string()),
            total_ms: milliseconds(execute.end - self.requested),
            setup_ms: milliseconds(execute.start - self.requested),
            invoke_ms: execute.milliseconds(),
            read_bytes: own_read_bytes + usage.read_bytes - before.read_bytes,
            major_faults: usage.major_faults - before.major_faults,
            minor_faults: usage.minor_faults - before.minor_faults,
            mappings: layering.steps,
            mapping_ms: milliseconds(layering.mapping),
            attached_ms: milliseconds(layering.attached),
        };
        tracing::debug!(?report, "the guest has answered");
        report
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
    guest: Guest,
    version: Version,
    event: Event,
}

#[derive(Debug)]
enum Guest {
    Clone(Instance),
    WithVolume(VolumeGuest),
}

impl Guest {
    fn instance(&mut self) -> &mut Instance {
        match self {
            Self::Clone(instance) | Self::WithVolume(VolumeGuest { instance, .. }) => instance,
        }
    }
}

impl Invoked {
    /// Does what follows an answer, and gives that back.
    pub fn finish(self, observer: &dyn Observer) -> Answer {
        let mut instance = match self.guest {
            Guest::Clone(instance) => instance,
            Guest::WithVolume(guest) => {
                guest.pause(Some(self.event), &|| false, observer);
                return self.answer;
            }
        };
        let may_learn = instance.is_usable() && instance.thawed().is_some();
        instance.shut_down(observer);
        drop(instance);
        if may_learn {
            learn::by_replay(&self.version, &self.event).or_log("learn from the request");
        }
        self.answer
    }
}

pub fn invoke(
    registry: &dyn Registry,
    name: &Name,
    event: Event,
    Options { strategy, cold, boot }: Options,
    observer: &dyn Observer,
) -> Result<Invoked> {
    let request = Request::new(event);
    // What sets a measurement up is not part of it. The request comes after, with all its reading.
    let is_prepared = cold || strategy.name() != Strategy::default().name();
    let prepared = is_prepared.then(|| registry.open(name, None)).transpose()?;
    let mut _held = Vec::new();
    if let Some(version) = &prepared {
        let prepare = || record::prepare_for(version, &strategy, Some(&request.event), observer);
        // Such a server has no snapshot but that of its last pause, which is for `auto` alone.
        let is_paused =
            version.manifest.has_volume() && strategy.name() == Strategy::default().name();
        let restorable = (!boot && !is_paused).then(prepare).transpose()?;
        if cold {
            version.evict()?;
        }
        if let Some(restorable) = restorable.filter(|_| strategy.starts_cached()) {
            _held = restorable.snapshot.hold()?;
        }
    }

    let meter = Meter::start(Usage::default());
    let version = registry.open(name, None)?;
    let mode = if boot { Mode::Boot } else { Mode::Restore };
    let options = start::Options {
        mode,
        strategy: strategy.clone(),
        may_record: !is_prepared,
        is_prepared,
        ..Default::default()
    };
    let (mut guest, mut timing) = if version.manifest.has_volume() {
        let (guest, timing) = volume::start(registry, name, mode, observer)?;
        (Guest::WithVolume(guest), timing)
    } else {
        let (instance, timing) = start(&version, options, observer)?;
        (Guest::Clone(instance), timing)
    };
    let instance = guest.instance();
    let answer = instance.invoke(&request, &mut timing, observer)?;
    let report = meter.report(&version, instance, &strategy, &timing);
    Ok(Invoked { answer, report, guest, version, event: request.event })
}
