//! A snapshot of the guest with no kernel, which holds a function's memory image and two traces.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use quickthaw::bench::Target;
use quickthaw_bare::{READY, Trace};
use quickthaw_functions::Event;
use quickthaw_prefetch::identity::Seal;
use quickthaw_restore::record::{self, Session, Setup};
use quickthaw_restore::{Measurements, Recording, Snapshot, Strategy};
use quickthaw_store::{Local, Name};
use quickthaw_sys::create_private_dir;
use quickthaw_vm::firecracker::Firecracker;
use quickthaw_vm::{IdleVmm, Kernel, Machine, SnapshotFiles, Vm, Vmm};
use serde::Deserialize;

use crate::Warnings;

/// The trace that profiles are recorded with, and the one that is measured.
pub const RECORDED: u8 = 0;
pub const MEASURED: u8 = 1;

const TIMEOUT: Duration = Duration::from_secs(120);

/// The files that a variant is restored from, by their paths in the stage.
#[derive(Debug, Deserialize)]
pub struct Files {
    state: PathBuf,
    /// It has the same bytes as `memory`.
    memory: PathBuf,
    /// No two variants share one, so that none finds what another has derived or measured.
    derived: PathBuf,
}

#[derive(Debug)]
pub struct Stage {
    dir: PathBuf,
    pub memory_seal: Seal,
    pub traces: [Trace; 2],
    pub vmm: Firecracker,
    machine: Machine,
}

impl Stage {
    /// Makes `dir` from a function: its image, the trace of its samples, and that of `event`.
    pub fn build(store: &Local, name: &Name, event: &Event, dir: &Path) -> anyhow::Result<()> {
        let target = Target::prepare(store, name, &[], &Warnings)?;
        let source = target.snapshot(&Strategy::default());
        let traces = [source.profile(Recording::Exact)?, target.trace(event, &Warnings)?]
            .map(|p| Trace::of(&p));
        let pages = source.memory_seal.all_pages().len();
        ensure!(pages <= quickthaw_bare::MAX_IMAGE_PAGES, "{name} has too much memory");

        create_private_dir(dir)?;
        let mut kernel = File::create_new(dir.join("kernel"))?;
        kernel.write_all(&quickthaw_bare::kernel(pages, &traces))?;
        let initramfs = &tempfile::tempfile_in(dir)?;
        initramfs.set_len(1)?;
        let mut vm = locate(dir)?.boot(
            &machine(quickthaw_bare::memory_mib(pages)),
            &Kernel { image: &kernel, initramfs, arguments: "" },
        )?;
        ensure!(ask(&*vm, &[])? == READY, "the guest did not boot");
        let create = |name| File::create_new(dir.join(name)).map(Arc::new);
        let files = SnapshotFiles { state: create("state")?, memory: create("memory")? };
        vm.snapshot(&files)?;
        quickthaw_bare::implant(&source.files.memory, &files.memory)?;
        Ok(fs::write(dir.join("traces"), postcard::to_stdvec(&traces)?)?)
    }

    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        let traces =
            fs::read(dir.join("traces")).with_context(|| format!("in {}", dir.display()))?;
        let memory_seal = Seal::read(&File::open(dir.join("memory"))?)?;
        Ok(Self {
            dir: dir.to_owned(),
            machine: machine(u32::try_from(memory_seal.stamp.size >> 20)?),
            memory_seal,
            traces: postcard::from_bytes(&traces)?,
            vmm: locate(dir)?,
        })
    }

    pub fn snapshot(&self, files: &Files) -> anyhow::Result<Snapshot> {
        let open = |name: &Path| {
            let file = File::open(self.dir.join(name));
            file.map(Arc::new).with_context(|| format!("cannot open {}", name.display()))
        };
        let derived = self.dir.join(&files.derived);
        create_private_dir(&derived)?;
        Ok(Snapshot {
            files: SnapshotFiles { state: open(&files.state)?, memory: open(&files.memory)? },
            drives: Vec::new(),
            foreign_drives: None,
            memory_seal: self.memory_seal.clone(),
            measurements: Measurements::in_home(&derived),
            derived,
            uses_kvm: true,
        })
    }

    pub fn spawn(&self, snapshot: &Snapshot) -> quickthaw_vm::Result<Box<dyn IdleVmm>> {
        self.vmm.spawn(&self.machine, &snapshot.files)
    }

    /// Makes the recordings that `strategy` needs and lacks, as a deploy and its first use do.
    pub fn record(&self, snapshot: &Snapshot, strategy: &Strategy) -> anyhow::Result<()> {
        // REAP has only its own, and a guest on hugetlbfs could not be recorded in another way.
        let needs_main = strategy.name() != "reap" && snapshot.profile(Recording::Exact).is_err();
        let main = needs_main.then_some(Recording::Exact);
        for recording in main.into_iter().chain(strategy.missing_recording(snapshot)) {
            let setup = Setup::unused(snapshot, recording)?;
            let mut session = Session::start(&setup, |files| self.spawn(files))?;
            ask(session.vm(), &[quickthaw_bare::play(RECORDED)])?;
            let (run, warnings) = session.finish()?;
            ensure!(warnings.is_empty(), "{}", warnings.join("; "));
            record::save(snapshot, recording, [run])?;
        }
        Ok(())
    }
}

pub fn ask(vm: &dyn Vm, request: &[u8]) -> quickthaw_vm::Result<u32> {
    let process = vm.process();
    process.ask(request, TIMEOUT, quickthaw_bare::answer).map_err(|error| process.failure(error))
}

fn locate(dir: &Path) -> quickthaw_vm::Result<Firecracker> {
    Firecracker::locate_on_any_kvm(&dir.join("run"), None)
}

fn machine(memory_mib: u32) -> Machine {
    Machine { memory_mib, vcpus: 1, ..Machine::default() }
}
