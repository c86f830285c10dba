//! Watches a Firecracker that someone else has started.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use quickthaw_sys::{OrLog, pidfd, procfs};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use crate::monitor::{API_THREAD, Monitor};

/// Firecracker names its vCPU threads so, and starts them when it has restored all devices.
const VCPU_THREAD: &str = "fc_vcpu";

/// A running Firecracker, which may end at any moment.
#[derive(Debug)]
pub struct ForeignVmm {
    pub pid: u32,
    /// What the times of touches are counted from.
    pub opened_at: Instant,
    pidfd: OwnedFd,
    /// An eventfd. A process that is held at `PTRACE_EVENT_EXIT` does not make its pidfd readable.
    held: OwnedFd,
}

impl ForeignVmm {
    pub fn open(pid: u32) -> io::Result<Self> {
        let held = eventfd(0, EventfdFlags::CLOEXEC)?;
        Ok(Self { pid, opened_at: Instant::now(), pidfd: pidfd(pid)?, held })
    }

    pub fn announce_exit(&self) {
        rustix::io::write(&self.held, &1u64.to_ne_bytes()).or_log("say that the VMM is ending");
    }

    /// Returns whether the end came within `time`.
    pub fn wait_for_exit(&self, time: Duration) -> bool {
        let mut polled = [&self.pidfd, &self.held].map(|fd| PollFd::new(fd, PollFlags::IN));
        poll(&mut polled, time.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    /// Returns false if Firecracker ends first, or once `gives_up` says so.
    pub fn wait_for_vcpus(&self, gives_up: &dyn Fn() -> bool) -> bool {
        while procfs::thread_named(self.pid, VCPU_THREAD).is_none() {
            let pause = (self.opened_at.elapsed() / 32)
                .clamp(Duration::from_micros(200), Duration::from_millis(20));
            if gives_up() || self.wait_for_exit(pause) {
                return false;
            }
        }
        true
    }

    /// Traces the main thread, which serves the drives.
    pub fn trace_reads(&self) -> io::Result<Monitor> {
        if procfs::descriptors(self.pid)?.iter().any(|fd| fd.is("anon_inode:[io_uring]")) {
            return Err(io::Error::other("the reads of the Async engine cannot be traced"));
        }
        refuse_own_child(self.pid)?;
        Monitor::attach(self.pid, self.pid, true)
            .map_err(|error| io::Error::other(format!("Firecracker cannot be traced: {error}")))
    }

    /// Traces an idle thread, so that the page tables outlast the process until the last scan.
    pub fn hold_at_exit(&self) -> io::Result<Monitor> {
        let thread = procfs::thread_named(self.pid, API_THREAD).ok_or(io::ErrorKind::NotFound)?;
        Monitor::attach(self.pid, thread, false)
    }
}

/// A parent's `waitpid` would be told of the main thread's stops, in place of the tracer.
pub fn refuse_own_child(pid: u32) -> io::Result<()> {
    match procfs::is_own_child(pid) {
        true => Err(io::Error::other("Firecracker's parent cannot trace it")),
        false => Ok(()),
    }
}
