//! Waiting beside a VMM that may end at any moment.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use quickthaw_sys::{OrLog, pidfd, procfs};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

/// Firecracker names its vCPU threads so, and starts them when it has restored all devices.
const VCPU_THREAD: &str = "fc_vcpu";

/// Tells when a process has ended, or is held just before its end.
#[derive(Debug)]
pub struct Ending {
    pid: u32,
    ended: OwnedFd,
    held: OwnedFd,
}

impl Ending {
    pub fn of(pid: u32) -> io::Result<Self> {
        Ok(Self { pid, ended: pidfd(pid)?, held: eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    pub fn announce(&self) {
        rustix::io::write(&self.held, &1u64.to_ne_bytes()).or_log("say that the VMM is ending");
    }

    /// Returns whether the end came within `time`.
    pub fn wait(&self, time: Duration) -> bool {
        let mut polled = [&self.ended, &self.held].map(|fd| PollFd::new(fd, PollFlags::IN));
        poll(&mut polled, time.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    /// Returns false if Firecracker ends first, or once `gives_up` says so.
    pub fn wait_for_vcpus(&self, gives_up: &dyn Fn() -> bool) -> bool {
        let started = Instant::now();
        while procfs::thread_named(self.pid, VCPU_THREAD).is_none() {
            let pause = (started.elapsed() / 32)
                .clamp(Duration::from_micros(200), Duration::from_millis(20));
            if gives_up() || self.wait(pause) {
                return false;
            }
        }
        true
    }
}
