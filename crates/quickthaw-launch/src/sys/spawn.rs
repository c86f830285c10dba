//! Forking a helper that the program cannot notice.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use rustix::process::{
    Pid, Signal, child_subreaper, getpid, getppid, set_parent_process_death_signal, setsid,
};

use super::checked;

/// Of the helper's main thread. Only the pages that it uses are ever touched.
const STACK_BYTES: usize = 2 << 20;

/// Runs `work` in a new session and process, which holds no descriptor but those in `keep`.
///
/// The caller must have one thread, and `work` must use no descriptor outside `keep`.
///
/// The helper is a grandchild, and becomes an orphan at once. PID 1 and subreapers would adopt it,
/// so for them the process in between stays until the caller ends. That one has no exit signal,
/// which hides it from `wait`.
pub fn detached<F: FnOnce()>(keep: &[RawFd], work: F) -> io::Result<()> {
    let caller = getpid();
    let adopts = caller.is_init() || child_subreaper().is_ok_and(|flag| flag.is_some());
    let mut job = Job { keep, work: Some(work), stay_for: adopts.then_some(caller) };
    let mut stack = Vec::<u128>::with_capacity(STACK_BYTES / size_of::<u128>());
    // Borrowing the caller's memory for a moment saves copying and freeing its page tables.
    let flags = if adopts { 0 } else { libc::CLONE_VM | libc::CLONE_VFORK };
    // SAFETY: the child gets an aligned stack of its own. Either it has a copy of this memory, or
    // this thread, the only one, is suspended until the child has exited.
    unsafe {
        let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
        let middle =
            checked(libc::clone(in_between::<F>, top.cast(), flags, (&raw mut job).cast()))?;
        if !adopts {
            libc::waitpid(middle, ptr::null_mut(), libc::__WALL);
        }
    }
    Ok(())
}

struct Job<'a, F> {
    keep: &'a [RawFd],
    work: Option<F>,
    /// The caller, if it would adopt an orphan.
    stay_for: Option<Pid>,
}

extern "C" fn in_between<F: FnOnce()>(job: *mut c_void) -> c_int {
    // SAFETY: `detached` passes its `Job<F>`, which nothing else uses meanwhile.
    let job = unsafe { &mut *job.cast::<Job<F>>() };
    setsid().ok();
    // SAFETY: there is one thread. The C library sets its own bookkeeping right in the child.
    if unsafe { libc::fork() } == 0 {
        if let (Ok(()), Some(work)) = (let_go(job.keep), job.work.take()) {
            catch_unwind(AssertUnwindSafe(work)).ok();
        }
    } else if let Some(caller) = job.stay_for
        && let_go(&[]).is_ok()
        && set_parent_process_death_signal(Some(Signal::KILL)).is_ok()
        && getppid() == Some(caller)
    {
        // SAFETY: a null status is allowed.
        unsafe { libc::wait(ptr::null_mut()) };
        loop {
            std::thread::park();
        }
    }
    // SAFETY: this ends every thread, and runs none of the caller's clean-up.
    unsafe { libc::_exit(0) }
}

/// Releases the caller's pipes, terminal and working directory.
fn let_go(keep: &[RawFd]) -> io::Result<()> {
    let mut keep: Vec<u32> = keep.iter().map(|descriptor| descriptor.unsigned_abs()).collect();
    keep.sort_unstable();
    let mut from = 0;
    for kept in keep.into_iter().chain([u32::MAX]) {
        if from < kept {
            // SAFETY: this process never returns to the owners of these descriptors.
            checked(unsafe { libc::syscall(libc::SYS_close_range, from, kept - 1, 0) })?;
        }
        from = kept.saturating_add(1);
    }
    // Occupy the standard descriptors, so that a panic message cannot land in a profile.
    (0..3).for_each(|_| std::mem::forget(File::open("/")));
    std::env::set_current_dir("/")
}

/// Keeps this thread and those that it starts from taking a core away when they wake up.
pub fn stop_preempting() {
    // SAFETY: all zeros is the priority that this policy needs, and outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
}
