//! Someone else's Firecracker, stopped in its load, where its mappings can be changed.

use std::io;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::page_table::Entry;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::OrLog;
use quickthaw_sys::procfs::Descriptor;
use quickthaw_vm::inject::{FileMapping, Layering, SinglePages, Tracee};
use quickthaw_vm::layout::{Layered, Layout};

use crate::error::During;
use crate::snapshot::is_same_file;
use crate::{Error, ErrorKind, Result, Snapshot, Step};

/// A Firecracker that has just mapped its memory file. If this is dropped, it goes on as it would have.
#[derive(Debug)]
pub struct Stopped {
    pid: u32,
    tracee: Option<Tracee>,
    first: FileMapping,
    pages: u64,
}

impl Stopped {
    /// Lets the process run to that `mmap`, and finds the snapshot unless it is `given`. Returns `None`,
    /// and detaches, if the process makes a VM without one.
    pub fn at_mmap(
        pid: u32,
        mut tracee: Tracee,
        given: Option<&Snapshot>,
    ) -> Result<Option<(Self, Snapshot)>> {
        let lost = |error| lost(Step::Attach, pid, &error);
        let Some((first, opened)) = tracee.run_to_snapshot().map_err(lost)? else {
            return tracee.detach().map(|_| None).map_err(lost);
        };
        let mut stopped = Self { pid, tracee: Some(tracee), first, pages: 0 };
        let mapped = Descriptor::of(pid, first.descriptor).link;
        let snapshot = match given {
            Some(snapshot) => snapshot.clone(),
            None => match Snapshot::of_vmm(&mapped, &opened).during(Step::Open)? {
                Some(snapshot) => snapshot,
                None => Snapshot::open_by_memory(&mapped.read_link().during(Step::Open)?)?,
            },
        };
        let ours = snapshot.files.memory.metadata().during(Step::Open)?;
        if !is_same_file(&mapped.metadata().during(Step::Open)?, &ours) {
            let memory = snapshot.memory_path.display();
            let message = format!("process {pid} maps another file than {memory}");
            return Err(Step::Open.error(ErrorKind::Other, message));
        }
        stopped.pages = ours.len() / PAGE_SIZE;
        Ok(Some((stopped, snapshot)))
    }

    /// Maps the layers over guest memory, and detaches.
    pub fn map_layers(self, layout: &Layout) -> Result<Layered> {
        self.change(|tracee, first, pages| {
            let mut layering = Layering::start(tracee, layout);
            layering.keep_diffs_small();
            layering.apply_from(first, pages);
            layering.finish_at_vcpus()
        })
    }

    /// Makes each fault map one page, and detaches when the vCPUs start. Also returns how many pages
    /// Firecracker has touched by itself.
    pub fn map_single_pages(self) -> Result<(SinglePages, u64)> {
        let pid = self.pid;
        self.change(|mut tracee, first, pages| {
            let single = SinglePages::apply(&mut tracee, first, pages)?;
            tracee.run_to_new_thread()?;
            let memory = GuestMemory::open(pid, single.regions.clone());
            let present = memory.and_then(|memory| memory.find(Entry::is_present));
            let vmm_pages = present.or_log("scan the page tables").unwrap_or_default().pages();
            tracee.detach().map(|_| (single, vmm_pages))
        })
    }

    fn change<T>(
        mut self,
        work: impl FnOnce(Tracee, FileMapping, u64) -> io::Result<T>,
    ) -> Result<T> {
        let tracee = self.tracee.take().expect("only this and drop take the tracee");
        work(tracee, self.first, self.pages).map_err(|error| lost(Step::Map, self.pid, &error))
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // This fails only if the process has been killed.
        _ = self.tracee.take().map(Tracee::detach);
    }
}

fn lost(step: Step, pid: u32, error: &io::Error) -> Error {
    if error.raw_os_error() != Some(libc::ESRCH) && error.kind() != io::ErrorKind::UnexpectedEof {
        return step.failed(error);
    }
    let message = format!("process {pid} did not get to load its snapshot: the process ended");
    step.error(ErrorKind::Vmm, message)
}
