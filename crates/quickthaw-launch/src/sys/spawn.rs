//! Forking a helper that the program cannot notice.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use quickthaw_sys::OrLog;
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect, munmap};
use rustix::process::{
    Pid, Signal, child_subreaper, getpid, getppid, set_parent_process_death_signal, setsid,
};

/// Of the helper's main thread. Only the pages that it uses are ever touched.
const STACK_BYTES: usize = 2 << 20;
const GUARD_BYTES: usize = 4096;

/// Runs `work` in a new session and process, which holds no descriptor but those in `keep`.
///
/// The helper is a grandchild, and becomes an orphan at once. PID 1 and subreapers would adopt it,
/// so for them the process in between stays until the caller ends. That one has no exit signal,
/// which hides it from `wait`.
///
/// # Safety
/// The process must have one thread, and `work` must use no descriptor outside `keep`.
pub unsafe fn detached<F: FnOnce()>(keep: &[RawFd], work: F) -> io::Result<()> {
    let caller = getpid();
    let adopts = caller.is_init() || child_subreaper().is_ok_and(|flag| flag.is_some());
    let mut job = Job { keep, work: Some(work), stay_for: adopts.then_some(caller) };
    let stack = Stack::map()?;
    // Borrowing the caller's memory for a moment saves copying and freeing its page tables.
    let flags = if adopts { 0 } else { libc::CLONE_VM | libc::CLONE_VFORK };
    // SAFETY: the child gets an aligned stack of its own. Either it has a copy of this memory, or
    // this thread, the only one, is suspended until the child has exited.
    unsafe {
        let top = stack.0.byte_add(STACK_BYTES);
        let middle = checked(libc::clone(in_between::<F>, top, flags, (&raw mut job).cast()))?;
        if !adopts {
            libc::waitpid(middle, ptr::null_mut(), libc::__WALL);
        }
    }
    Ok(())
}

/// A stack whose lowest page faults, so that an overflow cannot run into other memory.
struct Stack(*mut c_void);

impl Stack {
    fn map() -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::STACK;
        // SAFETY: the mapping is new, and only its own first page is protected.
        unsafe {
            let stack = Self(mmap_anonymous(ptr::null_mut(), STACK_BYTES, access, flags)?);
            mprotect(stack.0, GUARD_BYTES, MprotectFlags::empty())?;
            Ok(stack)
        }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: whoever still runs on this stack has a copy of it.
        unsafe { munmap(self.0, STACK_BYTES) }.or_log("unmap the helper's stack");
    }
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
    // This fails only for the leader of a process group, which a new process is not.
    _ = setsid();
    // SAFETY: there is one thread. The C library sets its own bookkeeping right in the child.
    if checked(unsafe { libc::fork() }).or_log("fork the helper") == Some(0) {
        if let_go(job.keep).or_log("close the program's descriptors").is_some()
            && let Some(work) = job.work.take()
        {
            // The panic has printed its message.
            _ = catch_unwind(AssertUnwindSafe(work));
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
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
    checked(result).or_log("lower the helper's priority");
}

/// Turns C's -1 into the error behind it.
fn checked<T: PartialEq + From<i8>>(result: T) -> io::Result<T> {
    if result == T::from(-1) { Err(io::Error::last_os_error()) } else { Ok(result) }
}
