//! Keeps a tracer and its tracee on one core, while the tracee is stopped at each system call.
//!
//! Firecracker makes some 50 calls between opening its memory file and registering that memory, and each stops it twice. The scheduler
//! wakes the other side on an idle core, which takes 30 µs where a switch on one core takes 3.

use quickthaw_sys::OrLog;
use quickthaw_sys::ptrace::Tid;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// Both get their own affinity back when this is dropped, which must be before the tracee starts a thread.
///
/// A tracer that is killed cannot do that. So this is only for a VMM that ends with its tracer.
#[derive(Debug)]
pub struct SameCore(Vec<(Option<Pid>, CpuSet)>);

impl SameCore {
    /// Does nothing if the tracee may not use the core that this thread is on.
    pub fn with(tracee: Tid) -> Self {
        let mut this = Self(Vec::new());
        let mut core = CpuSet::new();
        let number = sched_getcpu();
        core.set(number);
        for thread in [Pid::from_raw(tracee), None] {
            let allowed = sched_getaffinity(thread).ok().filter(|allowed| allowed.is_set(number));
            let Some(allowed) = allowed.filter(|_| sched_setaffinity(thread, &core).is_ok()) else {
                break;
            };
            this.0.push((thread, allowed));
        }
        this
    }
}

impl Drop for SameCore {
    fn drop(&mut self) {
        for (thread, allowed) in &self.0 {
            sched_setaffinity(*thread, allowed).or_log("give a thread its cores back");
        }
    }
}
