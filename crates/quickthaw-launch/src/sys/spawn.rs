//! Forking a helper that the program cannot notice.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use rustix::process::{child_subreaper, getpid, setsid};

use super::checked;

/// Runs `work` in a new session and process, which holds no descriptor but those in `keep`.
///
/// The caller must have one thread, and `work` must use no descriptor outside `keep`.
///
/// The helper is a grandchild, and becomes an orphan at once. PID 1 and subreapers would adopt it,
/// so for them the process in between stays until the caller ends. That one has no exit signal,
/// which hides it from `wait`.
pub fn detached(keep: &[RawFd], work: impl FnOnce()) -> io::Result<()> {
    let caller = getpid();
    let adopts = caller.is_init() || child_subreaper().is_ok_and(|flag| flag.is_some());
    // SAFETY: this is `fork` without an exit signal, in a process with one thread. The child calls
    // the C library's own `fork` before it runs anything that needs the library's bookkeeping.
    let middle = checked(unsafe { libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) })?;
    if middle != 0 {
        if let (false, Ok(middle)) = (adopts, middle.try_into()) {
            // SAFETY: a null status is allowed.
            unsafe { libc::waitpid(middle, ptr::null_mut(), libc::__WALL) };
        }
        return Ok(());
    }
    setsid().ok();
    if adopts {
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL)).ok();
    }
    // SAFETY: there is one thread.
    if unsafe { libc::fork() } == 0 {
        if let_go(keep).is_ok() {
            catch_unwind(AssertUnwindSafe(work)).ok();
        }
    } else if adopts && let_go(&[]).is_ok() && rustix::process::getppid() == Some(caller) {
        // SAFETY: a null status is allowed.
        unsafe { libc::wait(ptr::null_mut()) };
        loop {
            std::thread::park();
        }
    }
    exit()
}

/// Ends this process and all its threads, without running the caller's clean-up a second time.
pub fn exit() -> ! {
    // SAFETY: `_exit` has no preconditions.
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
