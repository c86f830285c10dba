//! Changes an unmodified VMM's guest-memory mappings from outside.
//!
//! We attach late, when the VMM is idle or about to map the memory file, have it run a few batches of
//! system calls, and detach. No filter, library, thread or tracer stays behind. This works on a static
//! binary in a jail, and before Firecracker installs its seccomp filter.

mod cover;
mod fill;
mod kvm;
mod late;
mod layering;
mod load;
mod remote;
mod same_core;
mod single;
mod stub;
mod tracee;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use quickthaw_sys::OrLog;
use quickthaw_sys::procfs::{Mapping, descriptors, file_mappings};
use quickthaw_sys::ptrace;

pub use self::cover::{Cover, WritePages};
pub use self::layering::Layering;
pub use self::load::{FileMapping, Opened};
use self::remote::Remote;
pub use self::single::SinglePages;
pub use self::tracee::Tracee;
use self::tracee::{Call, word};
use crate::layout::Region;
use crate::statistics::Statistics;

impl Tracee {
    /// Lets a Firecracker load as it would have, and detaches when it starts its vCPUs.
    pub(crate) fn take_statistics(mut self) -> io::Result<Statistics> {
        self.run_to_new_thread()?;
        let statistics = kvm::statistics(&mut Remote::enter(&mut self)?)?;
        self.detach().map(|_| statistics)
    }

    /// Makes `region` anonymous, and returns a new userfaultfd of the tracee. After an error the
    /// region may read as zeros, so the caller must end the process.
    pub(crate) fn userfaultfd_over(&mut self, region: Region) -> io::Result<OwnedFd> {
        let flags = (libc::O_CLOEXEC | libc::O_NONBLOCK) as u64;
        let device = crate::uffd::open_device();
        let mut remote = Remote::enter(self)?;
        let device = device.or_log("open /dev/userfaultfd, so the system call is used");
        let device = remote.give(device.as_ref().map(AsFd::as_fd).as_slice())?.pop();
        let create = match device {
            Some(fd) => Call::new(libc::SYS_ioctl, [word(fd), crate::uffd::IOCTL_NEW, flags]),
            None => Call::new(libc::SYS_userfaultfd, [flags]),
        };
        let created = remote.run(&[Call::map_over(region, region.pages, None), create])?[1];
        let created = created.try_into().map_err(io::Error::other)?;
        let ours = remote.take(created)?;
        remote.run(&device.into_iter().chain([created]).map(Call::close).collect::<Vec<_>>())?;
        Ok(ours)
    }
}

/// Whether this process may trace its children and exchange descriptors with them.
///
/// It is a prediction from Yama's setting and from the calls that a seccomp filter lets through.
pub fn is_allowed() -> bool {
    use rustix::process::{PidfdFlags, PidfdGetfdFlags, geteuid, getpid, pidfd_getfd, pidfd_open};
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    let yama_allows = match scope.trim() {
        "3" => false,
        "2" => geteuid().is_root(),
        _ => true,
    };
    // No process has id 0, so only a filter makes these calls fail in another way.
    let may_trace =
        || ptrace::interrupt(0).is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH));
    let may_take = || {
        let own = pidfd_open(getpid(), PidfdFlags::empty());
        own.is_ok_and(|own| pidfd_getfd(&own, own.as_raw_fd(), PidfdGetfdFlags::empty()).is_ok())
    };
    let may_copy = || {
        let is_missing = |error: io::Error| error.raw_os_error() == Some(libc::ESRCH);
        ptrace::read_memory(0, 0, &mut [0]).is_err_and(is_missing)
            && ptrace::write_memory(0, 0, &[0]).is_err_and(is_missing)
    };
    let allowed = yama_allows && may_trace() && may_copy() && may_take();
    if !allowed {
        tracing::debug!(yama_allows, "Yama or a seccomp filter forbids changing a VMM's mappings");
    }
    allowed
}

/// Where a Firecracker that has made its VM gets the guest's memory from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MemorySource {
    /// The guest boots.
    Anonymous,
    File(PathBuf),
    Userfaultfd,
}

impl MemorySource {
    /// Judges by what the process holds, so it does not matter by which calls it came to that.
    pub fn of(pid: u32) -> io::Result<Self> {
        let mappings = file_mappings(pid)?;
        let is_program = |path: &Path| mappings.iter().any(|m| m.is_executable && m.path == path);
        let memory = mappings.iter().find(|Mapping { is_copy_on_write, path, .. }| {
            // Anonymous huge pages are shown as a file.
            *is_copy_on_write && path != Path::new("/anon_hugepage (deleted)") && !is_program(path)
        });
        if let Some(memory) = memory {
            return Ok(Self::File(memory.path.clone()));
        }
        let has_userfaultfd = descriptors(pid)?.iter().any(|fd| fd.is(crate::uffd::LINK_TARGET));
        Ok(if has_userfaultfd { Self::Userfaultfd } else { Self::Anonymous })
    }
}
