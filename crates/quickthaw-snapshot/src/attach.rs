//! Layered mappings for a Firecracker process that someone else started.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use quickthaw_restore::recipe::Recipe;
use quickthaw_vm::Memory;
use quickthaw_vm::inject::{FileMapping, Layering, Tracee};
use quickthaw_vm::layout::Layout;

use crate::error::other;
use crate::{ErrorKind, Loading, Result, Snapshot};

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
    pid: u32,
    tracee: Tracee,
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
        Ok(Self { pid, tracee, _same_thread: std::marker::PhantomData })
    }

    /// Lets the process run until it has mapped the memory file, and applies the layers. Detaches
    /// before the guest runs.
    ///
    /// Without `snapshot`, it is found from the memory file's path, which does not work in a jail.
    /// Returns `None` if the process boots a guest or uses the `Uffd` back end.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] if the process ended, or was killed because a mapping failed halfway.
    /// After any other error it goes on with its own mappings.
    pub fn finish(mut self, snapshot: Option<&Snapshot>) -> Result<Option<Loading>> {
        let pid = self.pid;
        let lost = |error: std::io::Error| {
            let gone = error.raw_os_error() == Some(rustix::io::Errno::SRCH.raw_os_error());
            let error = if gone { "the process ended".into() } else { error.to_string() };
            ErrorKind::Vmm
                .because(format_args!("process {pid} did not get to load its snapshot: {error}"))
        };
        let first = self.tracee.run_to_memory_mapping().map_err(lost)?;
        let prepared = first.map(|first| Ok((first, self.prepare(snapshot, first)?))).transpose();
        let (first, (layout, mut loading, pages)) = match prepared {
            Ok(Some(prepared)) => prepared,
            unprepared => {
                self.tracee.detach().map_err(lost)?;
                return unprepared.map(|_| None);
            }
        };
        let mut layering = Layering::start(self.tracee, &layout).map_err(lost)?;
        layering.apply_from(first, pages).map_err(lost)?;
        layering.finish_at_vcpus(false).map_err(lost)?;
        loading.helpers.watch(Some(pid));
        Ok(Some(loading))
    }

    /// The layout, the running loader, and the number of pages in the memory file.
    fn prepare(
        &self,
        given: Option<&Snapshot>,
        first: FileMapping,
    ) -> Result<(Layout, Loading, u64)> {
        let mapped = PathBuf::from(format!("/proc/{}/fd/{}", self.pid, first.descriptor));
        let snapshot = match given {
            Some(snapshot) => snapshot.clone(),
            None => Snapshot::open_by_memory(&mapped.read_link()?)?,
        };
        let (theirs, ours) = (mapped.metadata()?, snapshot.files.memory.metadata()?);
        if (theirs.dev(), theirs.ino()) != (ours.dev(), ours.ino()) {
            let memory = snapshot.memory_path.display();
            return Err(other(format_args!(
                "process {} maps another file than {memory}",
                self.pid
            )));
        }
        let mut recipe = if snapshot.is_being_recorded() {
            let layout = Layout { no_readahead: true, ..Layout::default() };
            Recipe { memory: Memory::Layered(layout), ..Recipe::default() }
        } else {
            let recipe = snapshot.recipe("packed=on")?;
            if recipe.load.is_none() {
                snapshot.profile()?;
            }
            recipe
        };
        let loading = Loading::start(&mut recipe)?;
        let layout = match recipe.memory {
            Memory::Layered(layout) | Memory::PreferLayered(layout) => layout,
            Memory::Mapped | Memory::Faulted(_) => Layout::default(),
        };
        Ok((layout, loading, ours.len() / quickthaw_prefetch::PAGE_SIZE))
    }
}
