//! Layered mappings for a Firecracker process that someone else started.

use std::io;
use std::path::PathBuf;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::page_table::Entry;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::procfs::Descriptor;
use quickthaw_vm::Memory;
use quickthaw_vm::inject::{FileMapping, Layering, SinglePages, Tracee};
use quickthaw_vm::layout::{Layout, Region};

use crate::error::other;
use crate::snapshot::is_same_file;
use crate::{Error, ErrorKind, Loading, Result, Snapshot};

/// The settings of `auto` for a VMM that takes layers.
pub(crate) const LAYERED: &str = "packed=on";

/// A Firecracker process that is traced while it loads a snapshot.
///
/// Zero regions then become anonymous memory, the loading set is mapped from its own file, pages get
/// the size that costs least, and loading starts. The process may be static, jailed and under its seccomp filter.
///
/// Use it on the thread that made it, and let another thread or process send `/snapshot/load`.
/// Dropping it without [`finish`](Self::finish) kills the process.
#[derive(Debug)]
#[must_use = "the process is stopped until `finish` is called"]
pub struct Attachment {
    pub(crate) pid: u32,
    tracee: Tracee,
    dir: Option<PathBuf>,
    _same_thread: std::marker::PhantomData<*const ()>,
}

impl Attachment {
    /// Attaches to a Firecracker that has not loaded a snapshot yet.
    ///
    /// # Errors
    /// If this process may not trace that one. It is then left as it was.
    pub fn new(pid: u32) -> Result<Self> {
        let tracee = Tracee::attach(pid)
            .map_err(|error| other(format_args!("cannot trace process {pid}: {error}")))?;
        Ok(Self { pid, tracee, dir: None, _same_thread: std::marker::PhantomData })
    }

    /// Does what [`Snapshot::with_folder`] does, for whichever snapshot the process loads.
    pub fn with_folder(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Some(dir.into()), ..self }
    }

    /// Lets the process run until it has mapped the memory file, and applies the layers. Detaches
    /// before the guest runs.
    ///
    /// Without `snapshot`, it is the one that the process opens.
    /// Returns `None` if the process boots a guest or uses the `Uffd` back end.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] if the process ended, or was killed because a mapping failed halfway.
    /// After any other error it goes on with its own mappings.
    pub fn finish(self, snapshot: Option<&Snapshot>) -> Result<Option<Loading>> {
        let Some((load, snapshot)) = self.run_to_load(snapshot)? else { return Ok(None) };
        let recipe = snapshot.restored_by(load.pid).layered_recipe()?;
        Ok(Some(load.layer(recipe)?.loading))
    }

    pub(crate) fn run_to_load(
        mut self,
        given: Option<&Snapshot>,
    ) -> Result<Option<(Load, Snapshot)>> {
        let pid = self.pid;
        let Some((first, opened)) = self.tracee.run_to_snapshot().map_err(|e| lost(pid, &e))?
        else {
            return self.tracee.detach().map(|_| None).map_err(|error| lost(pid, &error));
        };
        let mut load = Load { pid, tracee: Some(self.tracee), first, pages: 0 };
        let mapped = Descriptor::of(pid, first.descriptor).link;
        let snapshot = match given {
            Some(snapshot) => snapshot.clone(),
            None => match Snapshot::of_vmm(&mapped, &opened)? {
                Some(snapshot) => snapshot,
                None => Snapshot::open_by_memory(&mapped.read_link()?)?,
            },
        };
        let snapshot = self.dir.into_iter().fold(snapshot, Snapshot::with_folder);
        let ours = snapshot.files.memory.metadata()?;
        if !is_same_file(&mapped.metadata()?, &ours) {
            let memory = snapshot.memory_path.display();
            return Err(other(format_args!("process {pid} maps another file than {memory}")));
        }
        load.pages = ours.len() / PAGE_SIZE;
        Ok(Some((load, snapshot)))
    }
}

impl Snapshot {
    pub(crate) fn layered_recipe(&self) -> Result<Recipe> {
        if self.join_recording() {
            let layout = Layout { no_readahead: true, ..Layout::default() };
            return Ok(Recipe { memory: Memory::Layered(layout), ..Recipe::default() });
        }
        let recipe = self.recipe(LAYERED)?;
        if recipe.load.is_none() {
            self.profile()?;
        }
        Ok(recipe)
    }
}

/// A Firecracker that has just mapped its memory. If this is dropped, it goes on as it would have.
#[derive(Debug)]
pub(crate) struct Load {
    pub pid: u32,
    tracee: Option<Tracee>,
    first: FileMapping,
    pages: u64,
}

/// A VM that has been given its layers.
#[derive(Debug)]
pub(crate) struct Layered {
    pub loading: Loading,
    pub layout: Layout,
    pub regions: Vec<Region>,
}

/// A VM whose page tables will show what its guest touches.
#[derive(Debug)]
pub(crate) struct Recordable {
    pub single: SinglePages,
    pub memory: GuestMemory,
    /// How many pages the VMM has touched by itself.
    pub vmm_pages: u64,
}

impl Load {
    pub fn layer(mut self, mut recipe: Recipe) -> Result<Layered> {
        let mut loading = Loading::start(&mut recipe)?;
        let layout = match recipe.memory {
            Memory::Layered(layout) | Memory::PreferLayered(layout) => layout,
            Memory::Mapped | Memory::Faulted(_) => Layout::default(),
        };
        let regions = self.change(|tracee, first, pages| {
            let mut layering = Layering::start(tracee, &layout)?;
            layering.apply_from(first, pages)?;
            Ok(layering.finish_at_vcpus(false)?.regions)
        })?;
        loading.helpers.watch(Some(self.pid));
        Ok(Layered { loading, layout, regions })
    }

    /// Returns when the VMM starts its vCPUs.
    pub fn map_single_pages(mut self) -> Result<Recordable> {
        let pid = self.pid;
        let (single, looked) = self.change(|mut tracee, first, pages| {
            let single = SinglePages::apply(&mut tracee, first, pages)?;
            tracee.run_to_new_thread()?;
            let looked = GuestMemory::open(pid, single.regions.clone())
                .and_then(|memory| Ok((memory.find(Entry::is_present)?.pages(), memory)));
            tracee.detach().map(|_| (single, looked))
        })?;
        let (vmm_pages, memory) = looked?;
        Ok(Recordable { single, memory, vmm_pages })
    }

    fn change<T>(
        &mut self,
        work: impl FnOnce(Tracee, FileMapping, u64) -> io::Result<T>,
    ) -> Result<T> {
        let tracee = self.tracee.take().expect("a load is changed once");
        work(tracee, self.first, self.pages).map_err(|error| lost(self.pid, &error))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        // This fails only if the process has been killed.
        _ = self.tracee.take().map(Tracee::detach);
    }
}

fn lost(pid: u32, error: &io::Error) -> Error {
    let is_gone = error.raw_os_error() == Some(libc::ESRCH);
    let error = if is_gone { "the process ended".into() } else { error.to_string() };
    ErrorKind::Vmm.because(format_args!("process {pid} did not get to load its snapshot: {error}"))
}
