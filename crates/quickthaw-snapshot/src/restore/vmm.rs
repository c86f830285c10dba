//! Someone else's Firecracker, stopped in its load, where its mappings can be changed.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::page_table::Entry;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::OrLog;
use quickthaw_sys::procfs::Descriptor;
use quickthaw_vm::firecracker::path_in_process;
use quickthaw_vm::inject::{FileMapping, Layering, Opened, SinglePages, Tracee};
use quickthaw_vm::layout::{Layered, Layout};

use crate::error::During;
use crate::named::{Sandbox, Stub};
use crate::snapshot::is_same_file;
use crate::{Error, ErrorKind, Result, Snapshot, Step};

/// A Firecracker that has just mapped its memory file. If this is dropped, it goes on as it would have.
#[derive(Debug)]
pub struct Stopped {
    pid: u32,
    tracee: Option<Tracee>,
    first: FileMapping,
    /// The files that it has opened last.
    opened: Vec<OwnedFd>,
    pages: u64,
    sandbox: Option<Arc<Sandbox>>,
}

impl Stopped {
    /// Lets the process run to that `mmap`. Returns `None`, and detaches, if the process makes a VM
    /// without one. If it opens a checkout, that is put into `sandbox`, and may need us to stay.
    pub fn at_mmap(
        pid: u32,
        mut tracee: Tracee,
        may_stay: bool,
        sandbox: &mut Option<Arc<Sandbox>>,
    ) -> Result<Option<Self>> {
        let lost = |error| lost(Step::Attach, pid, &error);
        let mut refusal = None;
        let found = tracee.run_to_snapshot(&mut |tracee, opened| {
            match open_checkout(pid, tracee, opened, may_stay) {
                Ok(None) => Ok(()),
                Ok(Some(found)) => tracee.replace(opened, &sandbox.insert(Arc::new(found)).memory),
                // Firecracker refuses the stub by itself.
                Err(error) => Err(io::Error::other(refusal.insert(error).to_string())),
            }
        });
        let Some((first, opened)) =
            found.map_err(|error| refusal.unwrap_or_else(|| lost(error)))?
        else {
            return tracee.detach().map(|_| None).map_err(lost);
        };
        let pages = sandbox.as_ref().map_or(0, |sandbox| sandbox.memory_pages());
        Ok(Some(Self { pid, tracee: Some(tracee), first, opened, pages, sandbox: sandbox.clone() }))
    }

    /// The snapshot whose memory file it has mapped. For a sandbox, that is the template.
    pub fn snapshot(&mut self, given: Option<&Snapshot>) -> Result<Snapshot> {
        let pid = self.pid;
        let mapped = Descriptor::of(pid, self.first.descriptor).link;
        let snapshot = match (&self.sandbox, given) {
            (Some(sandbox), _) => sandbox.template()?,
            (None, Some(snapshot)) => snapshot.clone(),
            (None, None) => match Snapshot::of_vmm(&mapped, &self.opened).during(Step::Open)? {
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
        self.pages = ours.len() / PAGE_SIZE;
        Ok(snapshot)
    }

    /// Maps the layers over guest memory, and detaches.
    pub fn map_layers(self, layout: &Layout) -> Result<Layered> {
        let sandbox = self.sandbox.clone();
        self.change(|tracee, first, pages| {
            let mut layering = Layering::start(tracee, layout);
            layering.keep_diffs_small();
            layering.apply_from(first, pages);
            if let Some(sandbox) = sandbox {
                sandbox.note_restored(&layering.cover(&*sandbox, pages)?);
            }
            layering.finish_at_vcpus()
        })
    }

    /// Makes each fault map one page, and detaches when the vCPUs start. Also returns how many pages
    /// Firecracker has touched by itself.
    pub fn map_single_pages(self) -> Result<(SinglePages, u64)> {
        let (pid, sandbox) = (self.pid, self.sandbox.clone());
        self.change(|mut tracee, first, pages| {
            let single = SinglePages::apply(&mut tracee, first, pages)?;
            if let Some(sandbox) = sandbox {
                sandbox.note_restored(&tracee.cover(&*sandbox, pages)?);
            }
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
        work(tracee, self.first, self.pages).map_err(|error| match &self.sandbox {
            Some(sandbox) => {
                let message =
                    format!("cannot restore {}, so its Firecracker has ended", sandbox.name());
                Step::Map.error(ErrorKind::Vmm, format_args!("{message}: {error}"))
            }
            None => lost(Step::Map, self.pid, &error),
        })
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        let Some(mut tracee) = self.tracee.take() else { return };
        // A sandbox can do without all help but its own pages.
        if let Some(sandbox) = &self.sandbox {
            match tracee.cover(&**sandbox, self.pages) {
                Ok(regions) => sandbox.note_restored(&regions),
                Err(error) => tracing::warn!("cannot restore {}: {error}", sandbox.name()),
            }
        }
        // This fails only if the process has been killed.
        _ = tracee.detach();
    }
}

/// `None` unless the file that the process has opened is a checkout's `memory`.
fn open_checkout(
    pid: u32,
    tracee: &Tracee,
    opened: Opened,
    may_stay: bool,
) -> Result<Option<Sandbox>> {
    let link = Descriptor::of(pid, opened.descriptor).link;
    let Some(stub) = Stub::at(&link) else { return Ok(None) };
    let path = tracee.path_of(opened).during(Step::Open)?;
    let stub = stub.map_err(|error| {
        Step::Open.error(
            ErrorKind::BadSnapshot,
            format_args!("cannot use the checkout {}: {error}", path.display()),
        )
    })?;
    let dir = path_in_process(pid, path.parent().unwrap_or(&path));
    let owner = link.metadata().during(Step::Open)?.uid();
    Sandbox::open(stub, &dir, owner, pid, may_stay).map(Some)
}

fn lost(step: Step, pid: u32, error: &io::Error) -> Error {
    if error.raw_os_error() != Some(libc::ESRCH) && error.kind() != io::ErrorKind::UnexpectedEof {
        return step.failed(error);
    }
    let message = format!("process {pid} did not get to load its snapshot: the process ended");
    step.error(ErrorKind::Vmm, message)
}
