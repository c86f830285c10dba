//! The one way to start a guest: restore its snapshot, or boot its images. A server with a volume
//! comes here through [`crate::volume`].

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_image::{INITRAMFS, KERNEL};
use quickthaw_prefetch::PageSet;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_protocol::{TMP_MIB, TMP_START_MIB};
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::{Strategy, thaw};
use quickthaw_store::{Manifest, Origin, Streamed, Version};
use quickthaw_sys::{Hinted, Observer, OrLog};
use quickthaw_vm::layout::{Layout, file_backed};
use quickthaw_vm::{IdleVmm, Kernel, Machine, Memory, Vmm};

use crate::agent::CONNECT_TIMEOUT;
use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::learn::RecordedClone;
use crate::record;
use crate::restorable::{Restorable, fitting_vmm};
use crate::timing::{Phase, Start, Timing};

/// The function is root in its guest, so the guest kernel's own defences would protect nothing.
///
/// The agent moves a clone's clocks forward through the register `IA32_TSC_ADJUST`. So the kernel
/// must tell the time by the TSC, and not see that register (feature 289), which it would reset.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet loglevel=3 panic=-1 pci=off mitigations=off \
    init_on_alloc=0 transparent_hugepage=madvise audit=0 nowatchdog no_timer_check tsc=reliable \
    cryptomgr.notests i8042.noaux i8042.nomux i8042.dumbkbd swiotlb=noforce lsm=capability \
    rcupdate.rcu_cpu_stall_suppress=1 clocksource=tsc clearcpuid=289";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Restore,
    /// Boots if the snapshot is unusable, unless that would lose the state of a VM.
    RestoreOrBoot,
    Boot,
}

/// The default restores a version that is whole, under the default strategy.
#[derive(Debug, Default)]
pub struct Options {
    pub mode: Mode,
    pub strategy: Strategy,
    /// A version that is still arriving starts at once, and fetches pages as it needs them.
    pub stream: bool,
    /// The first request may be recorded, for a function that [learns](crate::learn) in that way.
    pub may_record: bool,
    /// A VMM that was started for this version ahead of need.
    pub spare: Option<Box<dyn IdleVmm>>,
    /// For measurements: the caller has run [`record::prepare`], so it is not timed.
    pub is_prepared: bool,
    /// For measurements: an equal copy of the memory file to restore from.
    pub memory: Option<Arc<File>>,
}

/// After an error the function has not seen an event.
pub fn start(
    version: &Version,
    options: Options,
    observer: &dyn Observer,
) -> Result<(Instance, Timing)> {
    if version.manifest.has_volume() {
        return Err(quickthaw_store::Error::NoClones(version.name().clone()).into());
    }
    let mode = options.mode;
    if mode == Mode::Boot {
        if version.origin()? == Origin::Vm {
            observer.warn("this version holds the state of a VM, which a booted guest lacks");
        }
        return boot(version, None, observer);
    }
    match restore(version, options, observer) {
        Err(error) if mode == Mode::RestoreOrBoot && !error.is_remote() => {
            if version.origin()? == Origin::Vm {
                let name = version.name().clone();
                let source = error.into();
                return Err(Error::OnlyInSnapshot { name, number: version.number(), source });
            }
            observer
                .warn(&format!("booting, because the snapshot is unusable: {}", error.with_hint()));
            boot(version, None, observer)
        }
        Err(error) => Err(error),
        Ok((mut instance, mut timing)) => {
            instance.finish_start(&mut timing, observer)?;
            Ok((instance, timing))
        }
    }
}

fn restore(
    version: &Version,
    options: Options,
    observer: &dyn Observer,
) -> Result<(Instance, Timing)> {
    let began = Instant::now();
    let Options { strategy, spare, .. } = options;
    if options.stream
        && let Some(remote) = version.arriving()
    {
        let vmm = fitting_vmm(version)?;
        let streamed = remote.clone().stream()?;
        match streamed.map(|streamed| stream(version, &*vmm, streamed, began, observer)) {
            Some(Err(error)) if !error.is_remote() => {
                tracing::debug!(%error, "fetching the whole version, since it did not start on demand");
            }
            Some(restored) => return restored,
            None => tracing::debug!("fetching the whole version, since this host cannot stream"),
        }
    }

    if options.may_record
        && let Some(recorded) = RecordedClone::start(version).or_log("record a request").flatten()
    {
        let instance = Instance::recorded(recorded, version.manifest.clone())?;
        let phases = vec![Phase::since("load", began)];
        return Ok((instance, Timing { start: Start::Restore, phases }));
    }

    let mut restorable = match options.is_prepared {
        true => Restorable::check(version)?,
        false => record::prepare(version, &strategy, observer)?,
    };
    if let Some(memory) = options.memory {
        restorable.snapshot.files.memory = memory;
    }
    let attempt = |spare: Option<Box<dyn IdleVmm>>| {
        let recipe = || strategy.recipe(&restorable.snapshot);
        let spawn = || spare.map_or_else(|| restorable.spawn(), Ok);
        run_recipe(version, recipe, spawn, began, observer)
    };
    // One VMM that was killed says nothing about the snapshot.
    let restored = attempt(spare).or_else(|error| {
        tracing::debug!(%error, "trying the restore once more");
        attempt(None)
    });
    restored.map_err(|error| match error {
        Error::Restore(error) => strategy.blame(error).into(),
        other => other,
    })
}

/// Restores from files whose pages are fetched as they are read.
fn stream(
    version: &Version,
    vmm: &dyn Vmm,
    Streamed { files, drives, nonzero, guard }: Streamed,
    began: Instant,
    observer: &dyn Observer,
) -> Result<(Instance, Timing)> {
    let mut no_state = None;
    let spawn = || {
        let idle = vmm.spawn(&version.manifest.machine(drives), &files)?;
        guard.kill_on_failure(idle.process().id())?;
        no_state = guard.await_state().err();
        match no_state {
            None => Ok(idle),
            Some(_) => Err(std::io::Error::other("the VM's state has not arrived").into()),
        }
    };
    let recipe = || Ok(on_demand(&nonzero));
    let (mut instance, timing) = run_recipe(version, recipe, spawn, began, observer)
        .map_err(|error| no_state.or_else(|| guard.failure()).map_or(error, Error::Store))?;
    instance.stream = Some(guard);
    Ok((instance, timing))
}

/// Loads nothing, and reads around no miss: that would fetch what the guest may never touch.
fn on_demand(nonzero: &PageSet) -> Recipe {
    let file_backed = Some(file_backed(nonzero));
    let layout = Layout { file_backed, no_readahead: true, ..Layout::default() };
    Recipe { memory: Memory::PreferLayered(layout), ..Recipe::default() }
}

/// Every restore comes through here. The time since `began` went into checking the snapshot.
pub(crate) fn run_recipe(
    version: &Version,
    recipe: impl FnOnce() -> quickthaw_restore::Result<Recipe> + Send,
    spawn: impl FnOnce() -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
    began: Instant,
    observer: &dyn Observer,
) -> Result<(Instance, Timing)> {
    let check = Phase::since("check", began);
    let mut vmm = Phase::since("vmm", check.end);
    let thawed = thaw(recipe, || {
        let mut idle = spawn()?;
        idle.wait_until_idle()?;
        vmm.end = Instant::now();
        Ok(idle)
    })?;
    thawed.warnings.iter().for_each(|warning| observer.warn(warning));
    let load = Phase { name: "load", start: vmm.end, end: thawed.resumed_at };
    let instance = Instance::restored(thawed, version.manifest.clone())?;
    let mut timing = Timing { start: Start::Restore, phases: Vec::new() };
    for phase in [check, vmm, load, Phase::since("connect", load.end)] {
        timing.push(phase);
    }
    Ok((instance, timing))
}

pub(crate) fn boot(
    version: &Version,
    volume: Option<Arc<File>>,
    observer: &dyn Observer,
) -> Result<(Instance, Timing)> {
    let began = Instant::now();
    // Nothing that the snapshot knows of its host holds for a boot.
    let vmm = version.manifest.platform.kind.locate(&version.home().scratch(), None)?;
    let mut instance =
        boot_kernel(&*vmm, &version.manifest, &mut version.seals()?, volume, CONNECT_TIMEOUT)?;
    instance.start_runtime(false, observer)?;
    let mut timing = Timing { start: Start::Boot, phases: Vec::new() };
    timing.push(Phase::since("boot", began));
    Ok((instance, timing))
}

/// Boots the images in `seals` as far as the agent. A deploy does so before there is a version.
pub(crate) fn boot_kernel(
    vmm: &dyn Vmm,
    manifest: &Manifest,
    seals: &mut Seals,
    volume: Option<Arc<File>>,
    timeout: Duration,
) -> Result<Instance> {
    let machine = Machine { volume, ..manifest.machine(manifest.open_drives(seals)?) };
    let image = &seals.open(KERNEL, Depth::Stamp)?;
    let initramfs = &seals.open(INITRAMFS, Depth::Stamp)?;
    let arguments = &match manifest.has_first_agent() {
        true => KERNEL_ARGUMENTS.to_owned(),
        false => format!("{KERNEL_ARGUMENTS} memmap={TMP_MIB}M${TMP_START_MIB}M"),
    };
    let vm = vmm.boot(&machine, &Kernel { image, initramfs, arguments })?;
    // A snapshot of this guest fits the VMM as it is now, whichever made the version.
    let manifest = Manifest { platform: vmm.platform().clone(), ..manifest.clone() };
    Instance::booted(vm, Arc::new(manifest), timeout)
}
