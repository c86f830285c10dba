//! Waiting beside a VMM that may end at any moment, in a process that may be told to end too.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use quickthaw_sys::{OrLog, pidfd, procfs};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

/// Firecracker names its vCPU threads so, and starts them when it has restored all devices.
const VCPU_THREAD: &str = "fc_vcpu";

static IS_FINISHING: AtomicBool = AtomicBool::new(false);
static UNSAVED: RwLock<()> = RwLock::new(());

/// Ends the recordings that this process makes beside VMs, and returns once they are saved.
///
/// Call it before the process exits, as on `SIGTERM`. It is for [`FaultMode`](crate::FaultMode) and
/// [`Attachment::learn`](crate::Attachment::learn), and later recordings by those end at once.
pub fn finish_recordings() {
    IS_FINISHING.store(true, Ordering::Relaxed);
    drop(UNSAVED.write());
}

pub fn is_finishing() -> bool {
    IS_FINISHING.load(Ordering::Relaxed)
}

/// [`finish_recordings`] waits for as long as this is held.
pub fn unsaved() -> RwLockReadGuard<'static, ()> {
    UNSAVED.read().unwrap_or_else(PoisonError::into_inner)
}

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
