//! From source to a published version: images, boot, warm-up, snapshot, profile.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_image::{Images, Spec};
use quickthaw_restore::record::Setup;
use quickthaw_restore::timeline::Watcher;
use quickthaw_restore::{Choice, Recording};
use quickthaw_store::manifest::{FORMAT, MAX_SAMPLES};
use quickthaw_store::{
    Built, Config, Draft, Home, Manifest, Name, Origin, PublishOptions, Registry, Version,
};
use quickthaw_sys::{Hinted, Observer, OrLog, Problem, unix_time};
use quickthaw_vm::Vmm;
use quickthaw_vm::choice::VmmChoice;

use crate::error::{Error, Result};
use crate::instance::{CONNECT_TIMEOUT, Instance};
use crate::request::{Answer, Event, Request};
use crate::restorable::Restorable;
use crate::start::{self, boot_kernel, start};
use crate::timing::Timing;
use crate::{inspect, record};

/// A working KVM boots in a second or two. If another VMM is left to try, this is long enough.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(45);

/// Timers make two runs of one event differ a little. A second pass is worth it if it is this quick.
const CHEAP_RECORDING: Duration = Duration::from_secs(2);

pub const EMULATION_NOTICE: &str = "there is no working KVM, so the guest's CPU is emulated. That is much slower, and it is no \
     security boundary: run only code that you trust";

#[derive(Clone, Debug)]
pub struct Deployment {
    pub name: Name,
    /// A function's directory, an OCI layout, or an archive of either or from `docker save`.
    pub source: PathBuf,
    pub config: Config,
    pub samples: Vec<Event>,
    pub vmm: VmmChoice,
    pub kernel: Option<PathBuf>,
    /// How many earlier versions stay published.
    pub keep: usize,
}

impl Deployment {
    pub fn validate(&self) -> Result<()> {
        self.config.validate()?;
        match self.samples.len() {
            ..=MAX_SAMPLES => Ok(()),
            count => Err(Error::TooManySamples(count)),
        }
    }
}

/// Until this returns, the function's earlier version serves, and nobody sees the new one.
pub fn deploy(
    registry: &dyn Registry,
    deployment: &Deployment,
    observer: &dyn Observer,
) -> Result<Version> {
    let Deployment { name, config, samples, vmm, keep, .. } = deployment;
    deployment.validate()?;
    if config.network.is_some() {
        quickthaw_vm::network::check_host()?;
    }
    let home = registry.home();
    let vmms = candidates(home, *vmm, observer)?;
    let mut draft = registry.begin(name)?;
    let spec = Spec {
        source: &deployment.source,
        excluded: home.path(),
        handler: config.handler.as_deref(),
        packages: &config.packages,
        kernel: deployment.kernel.as_deref(),
    };
    let Images { entry, drives } =
        quickthaw_image::build(&spec, &home.image_cache(), &mut draft.seals, observer)?;
    draft.add_samples(samples.iter().map(Event::bytes))?;
    let manifest = Manifest {
        format: FORMAT,
        name: name.clone(),
        version: draft.number,
        created_unix: unix_time().as_secs(),
        config: config.clone(),
        entry,
        platform: vmms[0].platform().clone(),
        protocol: quickthaw_protocol::VERSION,
        drives,
        samples: samples.len(),
        origin: Some(Origin::Images),
    };
    let built = snapshot_images(draft, &manifest, &vmms, observer)?;
    Ok(registry.publish(&built, PublishOptions { vmm: *vmm, keep: *keep }, observer)?)
}

/// A [`quickthaw_store::Rebuild`].
pub fn rebuild(
    draft: Draft,
    manifest: &Manifest,
    vmm: VmmChoice,
    observer: &dyn Observer,
) -> std::result::Result<Built, Problem> {
    let vmms = candidates(draft.home(), vmm, observer);
    let built = vmms.and_then(|vmms| snapshot_images(draft, manifest, &vmms, observer));
    built.map_err(|error| Problem::of(&error))
}

/// Publishes the present state of `instance`, a guest of `earlier`, as a new version. The guest then
/// stays stopped. After an error it runs on, unless it has itself failed.
pub fn snapshot_vm(
    registry: &dyn Registry,
    earlier: &Version,
    instance: &mut Instance,
    keep: usize,
    observer: &dyn Observer,
) -> Result<Version> {
    let mut attempt = || {
        // A snapshot must not bring back a function that was deleted.
        registry.published(earlier.name())?;
        let mut draft = registry.begin(earlier.name())?;
        draft.link_images(earlier)?;
        instance.snapshot(&draft, observer)?;
        let manifest = Manifest {
            version: draft.number,
            created_unix: unix_time().as_secs(),
            origin: Some(Origin::Vm),
            ..instance.manifest().clone()
        };
        let version = draft.seal(manifest)?;
        learn_from_vm(&version, earlier, observer)?;
        let vmm = earlier.remote().map(|remote| remote.vmm_choice()).unwrap_or_default();
        Ok(registry.publish(&describe(version)?, PublishOptions { vmm, keep }, observer)?)
    };
    attempt().inspect_err(|_| {
        if let Err(error) = instance.resume() {
            observer.warn(&format!("the VM cannot go on: {}", error.with_hint()));
        }
    })
}

fn candidates(
    home: &Home,
    choice: VmmChoice,
    observer: &dyn Observer,
) -> Result<Vec<Arc<dyn Vmm>>> {
    let candidates = choice.candidates(&home.scratch())?;
    candidates.passed_over.iter().for_each(|reason| observer.warn(&reason.with_hint()));
    Ok(candidates.vmms)
}

/// Boots the images in `draft`, warms the function up, and snapshots it.
fn snapshot_images(
    mut draft: Draft,
    manifest: &Manifest,
    vmms: &[Arc<dyn Vmm>],
    observer: &dyn Observer,
) -> Result<Built> {
    let samples = record::read_samples(manifest, &mut draft.seals)?;
    let (mut instance, vmm) = boot_first_that_works(vmms, manifest, &mut draft, observer)?;
    observer.step("Starting the function");
    if instance.start_runtime(true, observer)? {
        warm_up(&mut instance, &samples, observer)?;
    }
    if !instance.is_usable() {
        tracing::debug!("booting again, for a snapshot without a warm-up");
        drop(instance);
        instance = boot_kernel(vmm, manifest, &mut draft.seals, CONNECT_TIMEOUT)?;
        instance.start_runtime(true, &())?;
    }
    instance.snapshot(&draft, observer)?;
    let manifest = instance.manifest().clone();
    drop(instance);

    let version = draft.seal(manifest)?;
    record_profile(&version, &samples, observer)?;
    match check_restore(&version, &samples, observer)?? {
        Err(error) if !samples.is_empty() => {
            Err(Error::function("sample event 1 failed after a restore", error))
        }
        _ => describe(version),
    }
}

/// KVM counts as working only once a guest has booted on it.
fn boot_first_that_works<'a>(
    vmms: &'a [Arc<dyn Vmm>],
    manifest: &Manifest,
    draft: &mut Draft,
    observer: &dyn Observer,
) -> Result<(Instance, &'a dyn Vmm)> {
    let mut boot = |vmm: &'a Arc<dyn Vmm>, timeout| {
        let platform = vmm.platform();
        if platform.kind.is_emulated() {
            observer.warn(EMULATION_NOTICE);
        }
        observer.step(&format!("Booting on {} {}", platform.kind.vmm_name(), platform.vmm_version));
        Ok((boot_kernel(&**vmm, manifest, &mut draft.seals, timeout)?, &**vmm))
    };
    let (last, better) = vmms.split_last().expect("there is always a candidate");
    for vmm in better {
        match boot(vmm, TRIAL_TIMEOUT) {
            // Any other failure is this host's, and no reason to isolate the function less well.
            Err(error @ (Error::Guest(_) | Error::Vm(quickthaw_vm::Error::Vmm { .. }))) => {
                observer.warn(&format!("trying another VMM, because {}", error.with_hint()));
            }
            booted => return booted,
        }
    }
    boot(last, CONNECT_TIMEOUT)
}

fn warm_up(instance: &mut Instance, samples: &[Event], observer: &dyn Observer) -> Result<()> {
    let mut invoke =
        |event| instance.invoke(&Request::new(event), &mut Timing::default(), observer);
    if samples.is_empty() {
        observer.step("Warming up with the event {}");
        if let Err(error) = invoke(Event::default())? {
            observer.warn(&format!(
                "the function fails on {{}} ({error}); give it a sample with --event"
            ));
        }
    }
    for (number, sample) in (1..).zip(samples) {
        observer.step(&format!("Warming up with sample {number} of {}", samples.len()));
        let failed = |error| Error::function(format!("sample event {number} failed"), error);
        invoke(sample.clone())?.map_err(failed)?;
    }
    Ok(())
}

/// The samples were written for the state after a deploy, and may well fail on that of a VM. So
/// only a snapshot that does not restore is an error here.
fn learn_from_vm(version: &Version, earlier: &Version, observer: &dyn Observer) -> Result<()> {
    let samples = record::samples(version)?;
    let answer = match record_profile(version, &samples, observer) {
        Ok(()) => check_restore(version, &samples, observer)?,
        Err(error @ Error::Guest(_)) => {
            let inherited =
                earlier.snapshot()?.profile(Recording::Exact).or_log("inherit a profile");
            record::adopt(&Restorable::check(version)?, inherited)?;
            Err(error)
        }
        Err(error) => return Err(error),
    };
    let failure = match answer {
        Ok(Err(error)) if !samples.is_empty() => error.to_string(),
        Ok(_) => return Ok(()),
        Err(error) => error.with_hint(),
    };
    observer.warn(&format!(
        "a sample event fails on the new state, so `record` better ones: {failure}"
    ));
    Ok(())
}

fn record_profile(version: &Version, samples: &[Event], observer: &dyn Observer) -> Result<()> {
    observer.step("Measuring the disk and recording the profile");
    let restorable = Restorable::check(version)?;
    Choice::make(&restorable.snapshot, &Default::default())?;
    let setup = Setup::unused(&restorable.snapshot, Recording::Exact)?;
    let started = Instant::now();
    let mut runs = record::runs(&restorable, &setup, samples, observer)?;
    if started.elapsed() < CHEAP_RECORDING {
        runs.extend(record::runs(&restorable, &setup, samples, &())?);
    }
    record::adopt(&restorable, runs.into_iter().map(|run| run.profile))
}

/// Proves that the snapshot restores, and keeps the timeline of that. Returns how the first sample
/// then fared.
fn check_restore(
    version: &Version,
    samples: &[Event],
    observer: &dyn Observer,
) -> Result<Result<Answer>> {
    observer.step("Checking a cold restore");
    let snapshot = version.snapshot()?;
    version.release_unshared().or_log("evict the new version");
    let request = Request::new(samples.first().cloned().unwrap_or_default());
    let requested = Instant::now();
    let options = start::Options { is_prepared: true, ..Default::default() };
    let (mut instance, mut timing) = start(version, options, observer)?;
    let emulated = version.manifest.platform.kind.is_emulated();
    let watcher =
        instance.thawed().map(|thawed| Watcher::start(requested, thawed, emulated)).transpose()?;
    let answer = instance.invoke(&request, &mut timing, &());
    if let Some((watcher, thawed)) = watcher.zip(instance.thawed()) {
        watcher.finish(thawed).store(&snapshot)?;
    }
    Ok(answer)
}

fn describe(version: Version) -> Result<Built> {
    let details =
        serde_json::to_string(&inspect::details(&version)?).map_err(std::io::Error::from)?;
    Ok(Built { version, details })
}
