//! Forking a helper that the program cannot notice.
#![allow(unsafe_code)]

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use quickthaw_sys::{OrLog, forget_inherited_descriptors};
use rustix::process::{
    Pid, Signal, child_subreaper, getpid, getppid, set_parent_process_death_signal, setsid,
};

/// Runs `work` in a new session and process, which holds none of the descriptors that this one was
/// given, unless it `keeps_stderr`. Fails if there are other threads, whose locks it would find held.
///
/// The helper is a grandchild, and becomes an orphan at once. PID 1 and subreapers would adopt it,
/// so for them the process in between stays until the caller ends. That one has no exit signal,
/// which hides it from `wait`.
pub fn detached(keeps_stderr: bool, work: impl FnOnce()) -> io::Result<()> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("this process has more than one thread"));
    }
    let caller = getpid();
    let adopts = caller.is_init() || child_subreaper().is_ok_and(|flag| flag.is_some());
    // SAFETY: this is the only thread, and the child has a copy of all. The C library does not know
    // of that child, which is why it only makes system calls and forks again.
    match checked(unsafe {
        libc::syscall(libc::SYS_clone, 0usize, 0usize, 0usize, 0usize, 0usize)
    })? {
        0 => in_between(adopts.then_some(caller), || {
            if let_go(keeps_stderr).or_log("close the program's descriptors").is_some() {
                work();
            }
        }),
        _ if adopts => {}
        // SAFETY: a null status is allowed.
        child => _ = unsafe { libc::syscall(libc::SYS_wait4, child, 0usize, libc::__WALL, 0usize) },
    }
    Ok(())
}

fn in_between(stay_for: Option<Pid>, work: impl FnOnce()) -> ! {
    // This fails only for the leader of a process group, which a new process is not.
    _ = setsid();
    // SAFETY: there is one thread. The C library sets its own bookkeeping right in the child.
    if unsafe { libc::fork() } == 0 {
        // The panic has printed its message.
        _ = catch_unwind(AssertUnwindSafe(work));
    } else if stay_for.is_some()
        && set_parent_process_death_signal(Some(Signal::KILL)).is_ok()
        && getppid() == stay_for
    {
        // SAFETY: no owner of a descriptor ever runs again in this process. A null status is allowed.
        unsafe {
            libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0);
            libc::chdir(c"/".as_ptr());
            libc::wait(ptr::null_mut());
            loop {
                libc::pause();
            }
        }
    }
    // SAFETY: this ends every thread, and runs none of the caller's clean-up.
    unsafe { libc::_exit(0) }
}

/// Releases the caller's pipes, terminal and working directory.
fn let_go(keeps_stderr: bool) -> io::Result<()> {
    // It takes no writes, and unlike /dev/null it is always there.
    let nothing = File::open("/proc")?;
    rustix::stdio::dup2_stdin(&nothing)?;
    rustix::stdio::dup2_stdout(&nothing)?;
    if !keeps_stderr {
        rustix::stdio::dup2_stderr(&nothing)?;
    }
    forget_inherited_descriptors()?;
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

#[cfg(test)]
mod tests {
    #[test]
    fn nothing_is_forked_beside_another_thread() {
        let forked = std::thread::spawn(|| super::detached(false, || {})).join().unwrap();
        assert_eq!(forked.unwrap_err().to_string(), "this process has more than one thread");
    }
}
