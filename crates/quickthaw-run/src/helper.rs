//! The process that replays a plan beside the program.

use alloc::boxed::Box;
use core::ffi::CStr;

use quickthaw_replay::moves::{Moves, Places};
use quickthaw_replay::plan::{Head, Plan, Stored};
use quickthaw_replay::{Doubt, Order, Replay};
use rustix::fd::{AsRawFd, OwnedFd};
use rustix::fs::{self, Access};
use rustix::process::{self, Pid, PidfdFlags};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, set_capabilities};
use rustix::thread::{sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::{Invocation, sys};

#[derive(Clone, Copy, Debug)]
pub struct Helper {
    pub invocation: &'static Invocation,
    pub stored: &'static Stored,
    pub head: &'static Head<'static>,
    pub places: Places<'static>,
}

pub fn may_write(folder: &[u8]) -> bool {
    fs::access(if folder.is_empty() { b"/" } else { folder }, Access::WRITE_OK).is_ok()
}

impl Helper {
    pub fn start(self) -> Option<()> {
        let pid = process::getpid();
        let handle = process::pidfd_open(pid, PidfdFlags::empty()).ok()?;
        let keep = [self.stored.file.as_raw_fd(), handle.as_raw_fd()];
        let cpu = sched_getcpu();
        let work = move || {
            stay_off(cpu);
            self.work((pid, handle));
        };
        sys::detach(keep, Box::new(work))
    }

    fn work(self, program: (Pid, OwnedFd)) -> Option<()> {
        drop_tracing_capabilities();
        let bytes = &*self.stored.read_plan()?.leak();
        let Some(mut plan) = Plan::decode(bytes) else { return self.review(c"--review=files") };
        if !self.stored.is_at_home(self.head, self.places) {
            plan.devices.clear();
        }
        let moves = Moves::between(self.head.places, self.places);
        let replay = Replay::new(plan, moves, program, sys::spawn_thread)?;
        let summary = replay.run(Order::OfNeed);
        _ = process::nice(19);
        if !may_write(self.places[2]) {
            return None;
        }
        match replay.doubt() {
            Some(Doubt::Job) => self.review(c"--review=job"),
            None if summary.was_warm || self.stored.is_intact(bytes) => None,
            _ => self.review(c"--review=files"),
        }
    }

    /// Leaves the verdict to `quickthaw`, which can compare contents and write the profile.
    fn review(self, option: &CStr) -> Option<()> {
        process::chdir(self.places[0]).ok()?;
        self.invocation.exec_quickthaw(&[option]);
        None
    }
}

/// The scheduler would spread the helper's many threads over the program's CPU too. A lower priority
/// would starve them on a busy host. With one CPU, the kernel refuses this.
fn stay_off(cpu: usize) -> Option<()> {
    let mut allowed = sched_getaffinity(None).ok().filter(|_| cpu < CpuSet::MAX_CPU)?;
    allowed.unset(cpu);
    sched_setaffinity(None, &allowed).ok()
}

/// They may have been given to this file, and only a recorder needs them.
fn drop_tracing_capabilities() -> Option<()> {
    let mut held = capabilities(None).ok().filter(|held| !held.permitted.is_empty())?;
    held.permitted -= CapabilitySet::BPF | CapabilitySet::PERFMON;
    held.effective &= held.permitted;
    set_capabilities(None, held).ok()
}
