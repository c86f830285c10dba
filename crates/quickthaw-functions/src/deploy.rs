//! From source to a published version: images, boot, warm-up, snapshot, profile.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_image::{Entry, Images, Runtime, Spec};
use quickthaw_restore::record::Setup;
use quickthaw_restore::timeline::Watcher;
use quickthaw_restore::{Choice, Recording};
use quickthaw_store::manifest::{FORMAT, MAX_SAMPLES};
use quickthaw_store::{
    Built, Config, Draft, Home, InvalidConfig, LambdaFields, Manifest, Name, Origin,
    PublishOptions, Registry, Version,
};
use quickthaw_sys::{Hinted, Observer, OrLog, Problem, unix_time};
use quickthaw_vm::Vmm;
use quickthaw_vm::choice::VmmChoice;

use crate::builds::BuildGuests;
use crate::error::{Error, Result};
use crate::exchange::request_of;
use crate::instance::Instance;
use crate::request::{Answer, Event, Request};
use crate::restorable::Restorable;
use crate::start::{self, start};
use crate::{boot, dropped, inspect, record, snapshot};

/// Timers make two runs of one event differ a little. A second pass is worth it if it is this quick.
const CHEAP_RECORDING: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Deployment {
    pub name: Name,
    /// A function's directory, an OCI layout, or an archive of either or from `docker save`.
    pub source: PathBuf,
    /// Directories or archives, in order.
    pub layers: Vec<PathBuf>,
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
        self.runtime()?;
        for (number, sample) in (1..).zip(&self.samples).filter(|_| self.config.is_server()) {
            request_of(sample).map_err(|cause| Error::NoRequest { number, cause })?;
        }
        match self.samples.len() {
            ..=MAX_SAMPLES => Ok(()),
            count => Err(Error::TooManySamples(count)),
        }
    }

    fn runtime(&self) -> Result<Option<Runtime>> {
        Ok(self.config.runtime.as_deref().map(quickthaw_image::parse_runtime).transpose()?)
    }

    fn spec<'a>(&'a self, home: &'a Home) -> Result<Spec<'a>> {
        Ok(Spec {
            source: &self.source,
            excluded: home.path(),
            runtime: self.runtime()?,
            handler: self.config.handler.as_deref(),
            is_server: self.config.is_server(),
            command: self.config.command.as_deref(),
            scratch: &self.config.scratch,
            volumes: &self.config.volumes,
            has_python_path: self.config.environment.contains_key("PYTHONPATH"),
            layers: &self.layers,
            memory_mib: self.config.memory_mib,
            packages: &self.config.packages,
            kernel: self.kernel.as_deref(),
        })
    }
}

/// Until this returns, the function's earlier version serves, and nobody sees the new one.
pub fn deploy(
    registry: &dyn Registry,
    deployment: &Deployment,
    observer: &dyn Observer,
) -> Result<Version> {
    let Deployment { name, config, vmm, keep, .. } = deployment;
    let vmms = check(registry, deployment, observer)?;
    let before_boot = |new: &Manifest| {
        // A dropped setting may be why the start fails.
        warn_of_dropped_settings(registry, config, new, observer);
        check_volume(registry, name, config, new.has_volume())
    };
    let built = build(registry.begin(name)?, deployment, None, &vmms, before_boot, observer)?;
    publish(registry, &built, PublishOptions { vmm: *vmm, keep: *keep, update: None }, observer)
}

/// A server's first version brings its volume. The data of one that exists is never touched here.
pub(crate) fn publish(
    registry: &dyn Registry,
    built: &Built,
    options: PublishOptions,
    observer: &dyn Observer,
) -> Result<Version> {
    let Manifest { name, config, .. } = &*built.version.manifest;
    if built.version.manifest.has_volume() {
        let volume = registry.volume(name)?;
        if !volume.exists()? {
            let held = volume.hold_or_reserve(observer)?;
            // Another deploy may have been quicker.
            if !volume.exists()? {
                held.replace_disk(|disk, _| format_volume(disk, config))?;
            }
        }
        let size_mib = volume.size_mib()?;
        if config.volume_mib.is_some_and(|wanted| u64::from(wanted) < size_mib) {
            observer.warn(&format!("the volume keeps its {size_mib} MiB, since none can shrink"));
        }
    }
    Ok(registry.publish(built, options, observer)?)
}

fn format_volume(disk: &Path, config: &Config) -> quickthaw_image::Result<()> {
    quickthaw_image::volume::format(disk, u64::from(config.volume_mib()) << 20)
}

fn check_volume(
    registry: &dyn Registry,
    name: &Name,
    config: &Config,
    has_volume: bool,
) -> Result<()> {
    if has_volume {
        registry.volume(name)?;
        if config.fresh {
            return Err(InvalidConfig::FreshWithVolume.into());
        }
    }
    Ok(())
}

/// Finds what would stop a deploy before it does any work. Returns the VMMs to try.
pub(crate) fn check(
    registry: &dyn Registry,
    deployment: &Deployment,
    observer: &dyn Observer,
) -> Result<Vec<Arc<dyn Vmm>>> {
    deployment.validate()?;
    let Deployment { name, config, .. } = deployment;
    check_volume(registry, name, config, !config.volumes.is_empty())?;
    if config.network.is_some() {
        quickthaw_vm::network::check_host()?;
    }
    candidates(registry.home(), deployment.vmm, observer)
}

pub(crate) fn build(
    mut draft: Draft,
    deployment: &Deployment,
    lambda: Option<LambdaFields>,
    vmms: &[Arc<dyn Vmm>],
    before_boot: impl FnOnce(&Manifest) -> Result<()>,
    observer: &dyn Observer,
) -> Result<Built> {
    let Deployment { name, config, samples, .. } = deployment;
    let home = &draft.home().clone();
    let mut manifest = Manifest {
        format: FORMAT,
        name: name.clone(),
        version: draft.number,
        created_unix: 0,
        config: config.clone(),
        entry: Entry::default(),
        platform: vmms[0].platform().clone(),
        protocol: quickthaw_protocol::VERSION,
        drives: Vec::new(),
        samples: samples.len(),
        layers: deployment.layers.len(),
        origin: Some(Origin::Images),
        has_own_kernel: deployment.kernel.is_some(),
        lambda,
        starts_after_restore: false,
        readiness_request: None,
    };
    let guests = BuildGuests { vmms, function: &manifest, observer, warnings: Default::default() };
    let spec = deployment.spec(home)?;
    let Images { entry, drives, runtime, handler, warnings } =
        quickthaw_image::build(&spec, &home.image_cache(), &mut draft.seals, &guests, observer)?;
    let runtime = runtime.map(|runtime| runtime.to_string());
    let chosen = Config { runtime, handler, ..config.clone() };
    manifest =
        Manifest { created_unix: unix_time().as_secs(), config: chosen, entry, drives, ..manifest };
    before_boot(&manifest)?;

    draft.add_samples(samples.iter().map(Event::bytes))?;
    let built = snapshot_images(draft, &manifest, vmms, observer);
    built.map_err(|error| match (error, warnings.into_iter().next()) {
        (error @ Error::Function { .. }, Some(cause)) => {
            Error::WithLikelyCause { error: error.into(), cause }
        }
        (error, _) => error,
    })
}

fn warn_of_dropped_settings(
    registry: &dyn Registry,
    given: &Config,
    new: &Manifest,
    observer: &dyn Observer,
) {
    let head = registry.head(&new.name, &|_| true).or_log("look at the URL's settings");
    let url = head.as_ref().and_then(|head| head.properties.urls.get(""));
    if let Some(url) = url.filter(|url| url.is_public != given.public) {
        let access = if url.is_public { "public" } else { "private" };
        observer.warn(&format!("its URL stays {access}, as Lambda's API has set it"));
    }
    let Some(earlier) =
        registry.manifest(&new.name, None).or_log("compare with the current version")
    else {
        return;
    };
    let dropped = dropped::settings(&earlier, given, new);
    if !dropped.is_empty() {
        observer.warn(&format!(
            "version {} was deployed with {}, which this deploy drops",
            earlier.version,
            dropped.join(", ")
        ));
    }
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
        let findings = instance.prepare_snapshot(observer)?;
        if let Some(objection) = snapshot::objection_to(&findings, instance.manifest(), observer) {
            return Err(Error::SharedGenerators(objection));
        }
        instance.snapshot(&draft.create_snapshot_files()?)?;
        let manifest = Manifest {
            version: draft.number,
            created_unix: unix_time().as_secs(),
            origin: Some(Origin::Vm),
            starts_after_restore: false,
            ..instance.manifest().clone()
        };
        let version = draft.seal(manifest)?;
        learn_from_vm(&version, earlier, observer)?;
        let vmm = earlier.remote().map(|remote| remote.vmm_choice()).unwrap_or_default();
        let options = PublishOptions { vmm, keep, update: None };
        Ok(registry.publish(&describe(version)?, options, observer)?)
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
pub(crate) fn snapshot_images(
    mut draft: Draft,
    manifest: &Manifest,
    vmms: &[Arc<dyn Vmm>],
    observer: &dyn Observer,
) -> Result<Built> {
    let samples = record::read_samples(manifest, &mut draft.seals)?;
    if manifest.has_volume() {
        let manifest = try_with_empty_volume(&mut draft, manifest, &samples, vmms, observer)?;
        return describe(draft.seal(manifest)?);
    }
    let manifest = snapshot::take(&mut draft, manifest, &samples, vmms, observer)?;
    let version = draft.seal(manifest)?;
    let failed = |number, error| {
        Error::function(format!("sample event {number} failed after a restore"), error)
    };
    for (number, answer) in (1..=samples.len()).zip(record_profile(&version, &samples, observer)?) {
        answer.map_err(|error| failed(number, error))?;
    }
    match check_restore(&version, &samples, observer)?? {
        Ok(_) => {}
        Err(error) if samples.is_empty() => {
            return Err(Error::function("a clone fails before its first event", error));
        }
        Err(error) => return Err(failed(1, error)),
    }
    describe(version)
}

/// A snapshot would hold the cache of the disk that it ran on, so such a server gets none. It only has
/// to start and to answer its samples. Returns its manifest, with the VMM that has worked.
fn try_with_empty_volume(
    draft: &mut Draft,
    manifest: &Manifest,
    samples: &[Event],
    vmms: &[Arc<dyn Vmm>],
    observer: &dyn Observer,
) -> Result<Manifest> {
    let path = draft.seals.path("trial.img");
    format_volume(&path, &manifest.config)?;
    let disk = Arc::new(File::options().read(true).write(true).open(&path)?);
    let mut guest =
        boot::on_first_that_works(vmms, manifest, &mut draft.seals, Some(&disk), observer)?;
    observer.step("Starting the server");
    guest.start_runtime(false, observer)?;
    snapshot::warm(&mut guest, samples, observer)?;
    std::fs::remove_file(path)?;
    Ok(guest.manifest().clone())
}

/// The samples were written for the state after a deploy, and may well fail on that of a VM. So
/// only a snapshot that does not restore is an error here.
fn learn_from_vm(version: &Version, earlier: &Version, observer: &dyn Observer) -> Result<()> {
    let samples = record::samples(version)?;
    let answer = match record_profile(version, &samples, observer) {
        Ok(_) => check_restore(version, &samples, observer)?,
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

/// Returns how each sample fared.
fn record_profile(
    version: &Version,
    samples: &[Event],
    observer: &dyn Observer,
) -> Result<Vec<Answer>> {
    observer.step("Measuring the disk and recording the profile");
    let restorable = Restorable::check(version)?;
    Choice::make(&restorable.snapshot, &Default::default())?;
    let setup = Setup::unused(&restorable.snapshot, Recording::Exact)?;
    let started = Instant::now();
    let mut runs = record::runs(&restorable, &setup, samples, observer)?;
    let answers = runs.iter().map(|run| run.answer.clone()).collect();
    if !samples.is_empty() && started.elapsed() < CHEAP_RECORDING {
        runs.extend(record::runs(&restorable, &setup, samples, &())?);
    }
    record::adopt(&restorable, runs.into_iter().map(|run| run.profile))?;
    Ok(answers)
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
    let request = Request::sample_or_rehearsal(samples.first());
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
