//! One stored version of a function, and the ways to start it.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use quickthaw_prefetch::cache;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_restore::{Recording, Snapshot, Strategy, record};
use quickthaw_sys::create_private_dir;
use quickthaw_vm::{Machine, SnapshotFiles, Vmm};

use crate::input::Event;
use crate::instance::BOOT_TIMEOUT;
use crate::lease::Lease;
use crate::manifest::{INITRAMFS, KERNEL, MANIFEST, MEMORY, Manifest, STATE, sample_file};
use crate::{Error, Instance, Name, Observer, Restorable, Result};

/// The folder, within a version's, for what can be made again.
pub(crate) const DERIVED: &str = "derived";

/// Its files stay, even if the function is deleted or replaced, until this is dropped.
#[derive(Debug)]
pub struct Function {
    pub manifest: Arc<Manifest>,
    pub(crate) lease: Lease,
}

impl Function {
    pub(crate) fn open(lease: Lease) -> Result<Self> {
        Ok(Self { manifest: Arc::new(Manifest::load(&lease.folder)?), lease })
    }

    pub fn name(&self) -> &Name {
        &self.lease.name
    }

    pub fn folder(&self) -> &Path {
        &self.lease.folder
    }

    pub(crate) fn seals(&self) -> Result<Seals> {
        self.complete()?;
        let mut seals = Seals::load(self.folder())?;
        seals.open(MANIFEST, Depth::Stamp)?;
        Ok(seals)
    }

    /// Reads every byte of every stored file, and checks it.
    pub fn verify(&self) -> Result<()> {
        Ok(self.seals()?.check_all(Depth::Contents)?)
    }

    pub(crate) fn machine(manifest: &Manifest, seals: &mut Seals) -> Result<Machine> {
        let drives =
            manifest.drives.iter().map(|name| seals.open(name, Depth::Stamp).map(Arc::new));
        let (memory_mib, vcpus) = (manifest.config.memory_mib, manifest.config.vcpus);
        let network = manifest.config.network.clone();
        Ok(Machine {
            memory_mib,
            vcpus,
            drives: drives.collect::<std::result::Result<_, _>>()?,
            network,
        })
    }

    pub(crate) fn vmm(&self) -> Result<Arc<dyn Vmm>> {
        let platform = &self.manifest.platform;
        Ok(platform.kind.locate(&self.lease.store.scratch(), Some(platform))?)
    }

    /// The snapshot's files, checked, whether or not this host could restore them.
    pub fn snapshot(&self) -> Result<(Snapshot, Machine)> {
        let mut seals = self.seals()?;
        let machine = Self::machine(&self.manifest, &mut seals)?;
        // The state is small enough to check whole each time.
        let (state, memory) =
            (seals.open(STATE, Depth::Contents)?, seals.open(MEMORY, Depth::Stamp)?);
        let snapshot = Snapshot {
            files: SnapshotFiles { state: Arc::new(state), memory: Arc::new(memory) },
            drives: machine.drives.clone(),
            memory_seal: seals.get(MEMORY)?.clone(),
            derived: self.folder().join(DERIVED),
        };
        Ok((snapshot, machine))
    }

    pub(crate) fn fitting_vmm(&self) -> Result<Arc<dyn Vmm>> {
        let (vmm, manifest) = (self.vmm()?, &self.manifest);
        let newer_agent = (manifest.protocol > quickthaw_protocol::VERSION)
            .then(|| "a newer Quickthaw made it".into());
        if let Some(difference) = manifest.platform.difference(vmm.platform()).or(newer_agent) {
            return Err(Error::Incompatible { name: manifest.name.clone(), difference });
        }
        Ok(vmm)
    }

    pub fn restorable(&self) -> Result<Restorable> {
        let (vmm, (snapshot, machine)) = (self.fitting_vmm()?, self.snapshot()?);
        Ok(Restorable { snapshot, manifest: self.manifest.clone(), machine, vmm })
    }

    /// Starts the function from its images, without the snapshot.
    pub fn boot(&self, observer: &dyn Observer) -> Result<Instance> {
        let mut seals = self.seals()?;
        let machine = Self::machine(&self.manifest, &mut seals)?;
        let (kernel, initramfs) =
            (seals.open(KERNEL, Depth::Stamp)?, seals.open(INITRAMFS, Depth::Stamp)?);
        let mut instance = Instance::boot(
            &*self.vmm()?,
            &machine,
            [&kernel, &initramfs],
            self.manifest.clone(),
            BOOT_TIMEOUT,
        )?;
        instance.start_runtime(false, observer)?;
        Ok(instance)
    }

    pub fn samples(&self) -> Result<Vec<Event>> {
        let mut seals = self.seals()?;
        let read = |name: String| Event::read(&name, seals.open(&name, Depth::Contents)?);
        (0..self.manifest.samples).map(sample_file).map(read).collect()
    }

    /// Makes what `strategy` needs and does not have yet. That may run the sample events.
    pub fn prepare(&self, strategy: &Strategy, observer: &dyn Observer) -> Result<Restorable> {
        strategy.check_host()?;
        let restorable = self.restorable()?;
        let snapshot = &restorable.snapshot;
        create_private_dir(&snapshot.derived)?;
        // In a burst, one process does the work and the others find it done. The default strategy
        // has a lock of its own, so that it never waits for a baseline's recording.
        let is_default = strategy.name() == Strategy::default().name();
        let lock = File::open(if is_default {
            snapshot.derived.clone()
        } else {
            self.folder().join(MANIFEST)
        })?;
        lock.lock()?;
        if let Some(recording) = strategy.missing_recording(snapshot) {
            observer.step(&format!("Recording for {}, which is done once", strategy.name()));
            let runs = restorable.isolated()?.record(recording, &self.samples()?, observer)?;
            record::save(snapshot, recording, runs)?;
        }
        if let Err(error) = strategy.prepare(snapshot) {
            // A full disk must not stop an invocation: the restore goes without that file.
            observer.warn(&format!("cannot prepare for {strategy}: {error}"));
        }
        Ok(restorable)
    }

    /// Records `events`, and adds them to the profile or starts it afresh. Clones may be running.
    pub fn record_again(
        &self,
        events: &[Event],
        merge: bool,
        observer: &dyn Observer,
    ) -> Result<()> {
        let restorable = self.restorable()?;
        let runs = restorable.isolated()?.record(Recording::Exact, events, observer)?;
        let earlier = restorable.snapshot.profile(Recording::Exact).ok().filter(|_| merge);
        restorable.adopt(earlier.into_iter().chain(runs))
    }

    /// Empties the page cache of every file of this version, and checks that.
    pub fn evict(&self) -> Result<()> {
        self.uncache(cache::evict)
    }

    /// Like [`Self::evict`], but what running guests use may stay.
    pub fn release(&self) -> Result<()> {
        self.uncache(cache::release)
    }

    fn uncache(&self, evict: fn(&File) -> io::Result<()>) -> Result<()> {
        let entries = walkdir::WalkDir::new(self.folder()).into_iter().flatten();
        let files =
            entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path);
        for path in files.chain([self.lease.store.head_path(&self.manifest.name)]) {
            // A file that another process has just replaced or removed is not ours to check.
            let Ok(file) = File::open(&path) else { continue };
            // Any function that boots meanwhile keeps these mapped, and no restore reads them.
            let boots = [KERNEL, INITRAMFS].iter().any(|name| path.ends_with(name));
            let evict = if boots { cache::release } else { evict };
            evict(&file).map_err(|error| {
                io::Error::other(format!("cannot evict {}: {error}", path.display()))
            })?;
        }
        Ok(())
    }
}
