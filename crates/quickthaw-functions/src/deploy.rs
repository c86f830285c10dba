//! From a folder to a published version: images, boot, warm-up, snapshot, profile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_restore::timeline::Watcher;
use quickthaw_restore::{Choice, Recording, Strategy};
use quickthaw_sys::{create_private_dir, unix_time};
use quickthaw_vm::Vmm;

use crate::function::DERIVED;
use crate::input::Event;
use crate::instance::BOOT_TIMEOUT;
use crate::json::{self, FORMAT};
use crate::lease::Lease;
use crate::manifest::{INITRAMFS, KERNEL, MANIFEST, MEMORY, Manifest, STATE, sample_file};
use crate::shared::Terms;
use crate::vmms::usable_vmms;
use crate::{Deployment, Function, Instance, Observer, Request, Result, Store};

/// A working KVM boots in a second or two. If another VMM is left to try, this is long enough.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(45);

pub const EMULATION_NOTICE: &str = "there is no working KVM, so the guest's CPU is emulated. That is much slower, and it is no \
     security boundary: run only code that you trust";

/// Until this returns, the function's earlier version serves, and nobody sees the new one.
pub fn deploy(store: &Store, deployment: &Deployment, observer: &dyn Observer) -> Result<Function> {
    let Deployment { name, config, samples, .. } = deployment;
    deployment.validate()?;
    if config.network.is_some() {
        quickthaw_vm::network::check_host()?;
    }
    let vmms = usable_vmms(store, deployment.vmm)?;
    let lease = store.begin_version(name)?;
    let mut seals = Seals::empty(&lease.folder);
    let spec = quickthaw_image::Spec {
        source: &deployment.folder,
        excluded: store.home(),
        handler: config.handler.as_deref(),
        packages: &config.packages,
        kernel: deployment.kernel.as_deref(),
    };
    let quickthaw_image::Images { entry, drives } =
        quickthaw_image::build(&spec, &store.home().join("cache"), &mut seals, observer)?;
    for (index, sample) in samples.iter().enumerate() {
        fs_err::write(seals.path(&sample_file(index)), sample.bytes())?;
        seals.add(&sample_file(index))?;
    }
    let manifest = Manifest {
        format: FORMAT,
        name: name.clone(),
        version: lease.version,
        created_unix: unix_time().as_secs(),
        config: config.clone(),
        entry,
        platform: vmms[0].platform().clone(),
        protocol: quickthaw_protocol::VERSION,
        drives,
        samples: samples.len(),
    };
    let function = snapshot_from_images(lease, seals, manifest, &vmms, samples, observer)?;
    store.publish(function, Terms { vmm: deployment.vmm, keep: deployment.keep }, observer)
}

/// Publishes the present state of `instance`, a guest of `function`, as a new version.
pub fn snapshot_instance(
    function: &Function,
    instance: Instance,
    keep: usize,
    observer: &dyn Observer,
) -> Result<Function> {
    let store = &function.lease.store;
    let (lease, source) = (store.begin_version(&function.manifest.name)?, function.seals()?);
    let mut seals = Seals::empty(&lease.folder);
    for name in
        source.names().iter().filter(|name| ![MANIFEST, MEMORY, STATE].contains(&name.as_str()))
    {
        seals.link(&source, name)?;
    }
    observer.step("Zeroing free memory and taking the snapshot");
    instance.snapshot(&mut seals, observer)?;
    let (version, created_unix) = (lease.version, unix_time().as_secs());
    // A guest that was booted may run on another VMM than the earlier snapshot was made on.
    let (platform, earlier) =
        (function.vmm()?.platform().clone(), Manifest::clone(&function.manifest));
    let manifest = Arc::new(Manifest { version, created_unix, platform, ..earlier });
    let built = learn(lease, seals, manifest, &function.samples()?, observer)?;
    let vmm = function.lease.supply().map(|supply| supply.vmm_choice()).unwrap_or_default();
    store.publish(built, Terms { vmm, keep }, observer)
}

pub(crate) fn snapshot_from_images(
    lease: Lease,
    mut seals: Seals,
    manifest: Manifest,
    vmms: &[Arc<dyn Vmm>],
    samples: &[Event],
    observer: &dyn Observer,
) -> Result<Function> {
    let (mut instance, manifest) = boot_first_that_works(vmms, manifest, &mut seals, observer)?;
    observer.step("Starting the function");
    let takes_events = instance.start_runtime(true, observer)?;
    if takes_events && samples.is_empty() {
        observer.step("Warming up with the event {}");
        if let Err(error) = instance.invoke(&Request::new(Event::default()), observer)? {
            observer.warn(&format!(
                "the function fails on {{}} ({error}); give it a sample with --event"
            ));
        }
        if !instance.is_usable() {
            drop(instance);
            instance = boot_first_that_works(vmms, Manifest::clone(&manifest), &mut seals, &())?.0;
            instance.start_runtime(true, &())?;
        }
    }
    for (number, sample) in (1..).zip(samples).filter(|_| takes_events) {
        observer.step(&format!("Warming up with sample {number} of {}", samples.len()));
        let answer = instance.invoke(&Request::new(sample.clone()), observer)?;
        answer.map_err(|error| error.during(format!("sample event {number} failed")))?;
    }
    observer.step("Zeroing free memory and taking the snapshot");
    instance.snapshot(&mut seals, observer)?;
    learn(lease, seals, manifest, samples, observer)
}

/// KVM counts as working only once a guest has booted on it.
fn boot_first_that_works(
    vmms: &[Arc<dyn Vmm>],
    manifest: Manifest,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<(Instance, Arc<Manifest>)> {
    let machine = Function::machine(&manifest, seals)?;
    let (kernel, initramfs) =
        (seals.open(KERNEL, Depth::Stamp)?, seals.open(INITRAMFS, Depth::Stamp)?);
    let mut vmms = vmms.iter().peekable();
    loop {
        let vmm = vmms.next().expect("the last failure ends the loop");
        let (platform, is_last) = (vmm.platform(), vmms.peek().is_none());
        if platform.kind.is_emulated() {
            observer.warn(EMULATION_NOTICE);
        }
        observer.step(&format!("Booting on {} {}", platform.kind.vmm_name(), platform.vmm_version));
        let manifest = Arc::new(Manifest { platform: platform.clone(), ..manifest.clone() });
        let timeout = if is_last { BOOT_TIMEOUT } else { TRIAL_TIMEOUT };
        match Instance::boot(&**vmm, &machine, [&kernel, &initramfs], manifest.clone(), timeout) {
            Err(error) if !is_last => {
                observer.warn(&format!("trying another VMM, because {error}"))
            }
            booted => return Ok((booted?, manifest)),
        }
    }
}

/// Completes a folder that has a snapshot: records its profile, and proves that it restores.
fn learn(
    lease: Lease,
    mut seals: Seals,
    manifest: Arc<Manifest>,
    samples: &[Event],
    observer: &dyn Observer,
) -> Result<Function> {
    json::write(&seals.path(MANIFEST), &*manifest)?;
    seals.add(MANIFEST)?;
    seals.save()?;
    create_private_dir(&lease.folder.join(DERIVED))?;
    let function = Function { manifest, lease };
    let restorable = function.restorable()?;

    observer.step("Measuring the disk and recording the profile");
    Choice::make(&restorable.snapshot, &Default::default())?;
    let started = Instant::now();
    let mut runs = restorable.record(Recording::Exact, samples, observer)?;
    // Timers make two runs of one event differ a little. A second pass is worth it if it is cheap.
    if started.elapsed() < Duration::from_secs(2) {
        runs.extend(restorable.record(Recording::Exact, samples, &())?);
    }
    restorable.adopt(runs)?;

    observer.step("Checking a cold restore");
    // Images that other functions are using may stay cached.
    function.evict().ok();
    let (request, requested) =
        (Request::new(samples.first().cloned().unwrap_or_default()), Instant::now());
    let mut instance = restorable.restore(&Strategy::default(), None, observer)?;
    let emulated = function.manifest.platform.kind.is_emulated();
    let watcher =
        instance.thawed().map(|thawed| Watcher::start(requested, thawed, emulated)).transpose()?;
    let answer = instance.invoke(&request, &())?;
    if let Some((watcher, thawed)) = watcher.zip(instance.thawed()) {
        watcher.finish(thawed).store(&restorable.snapshot)?;
    }
    match answer {
        Err(error) if !samples.is_empty() => {
            Err(error.during("sample event 1 failed after a restore"))
        }
        _ => Ok(function),
    }
}
