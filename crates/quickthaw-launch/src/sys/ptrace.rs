//! Tracing that passes signals and job control through.
//!
//! Tracees belong to the thread that seized them. When it ends they all go on untraced, with no
//! signal lost and no system call interrupted.
#![allow(unsafe_code)]

use std::time::Duration;
use std::{io, mem, ptr};

use super::checked;

pub type Tid = libc::pid_t;

const GET_SYSCALL_INFO: u32 = 0x420e;
const SYSCALL_STOP: i32 = libc::SIGTRAP | 0x80;

/// Why a tracee stands still.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Entering {
        number: i64,
        arguments: [u64; 6],
    },
    Returning {
        result: i64,
    },
    /// It has just become another program.
    Executed,
    /// It is about to end, and still has its memory.
    Exiting,
    Ended,
    Signal(i32),
    /// Stopped by job control.
    Suspended,
    Other,
}

impl Stop {
    /// Whether this is the last moment to act before the parent of process `pid` sees it end.
    pub fn is_last_of(self, pid: Tid) -> bool {
        // PID 1 takes its whole namespace along, tracer included, before it becomes a zombie.
        self == Self::Ended || self == Self::Exiting && pid == 1
    }
}

fn request(what: u32, tid: Tid, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: of the requests in this file only GET_SYSCALL_INFO writes, to the buffer it is given.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, what, tid, address, data) }).map(drop)
}

/// Lets [`next_stop`] sleep until `SIGCHLD`. Call it before any other thread exists.
pub fn hold_child_signals() {
    // SAFETY: no handler is installed, and the set is initialized.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_BLOCK, &child_signal(), ptr::null_mut());
    }
}

fn child_signal() -> libc::sigset_t {
    // SAFETY: all zeros is the empty set.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigaddset(&raw mut set, libc::SIGCHLD);
        set
    }
}

/// Traces one thread, which stops only for signals and at its end.
pub fn seize(tid: Tid) -> io::Result<()> {
    request(libc::PTRACE_SEIZE, tid, 0, libc::PTRACE_O_TRACEEXIT.unsigned_abs() as usize)
}

/// Traces a thread and all its descendants, and stops it so that [`resume`] can choose how it runs.
pub fn seize_tree(tid: Tid) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESYSGOOD
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_TRACEEXIT;
    request(libc::PTRACE_SEIZE, tid, 0, options.unsigned_abs() as usize)?;
    request(libc::PTRACE_INTERRUPT, tid, 0, 0)
}

/// Waits at most `patience` for a stop, which stays pending until it is resumed.
pub fn next_stop(patience: Duration) -> Option<(Tid, Stop)> {
    peek().or_else(|| {
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: patience.subsec_nanos().into() };
        // SAFETY: the set and the timeout outlive the call, and a null result is allowed.
        unsafe { libc::sigtimedwait(&child_signal(), ptr::null_mut(), &raw const timeout) };
        peek()
    })
}

fn peek() -> Option<(Tid, Stop)> {
    let flags = libc::WEXITED | libc::WSTOPPED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    // SAFETY: all zeros is a valid `siginfo_t`, and `waitid` fills the fields that are read.
    let (tid, code, status) = unsafe {
        let mut info: libc::siginfo_t = mem::zeroed();
        libc::waitid(libc::P_ALL, 0, &raw mut info, flags);
        (info.si_pid(), info.si_code, info.si_status())
    };
    let stop = match (code, status >> 8, status & 0xff) {
        _ if tid == 0 => return None,
        (libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED, ..) => Stop::Ended,
        (_, 0, SYSCALL_STOP) => system_call(tid).unwrap_or(Stop::Other),
        (_, 0, signal) => Stop::Signal(signal),
        (_, libc::PTRACE_EVENT_EXEC, _) => Stop::Executed,
        (_, libc::PTRACE_EVENT_EXIT, _) => Stop::Exiting,
        (_, libc::PTRACE_EVENT_STOP, signal) if signal != libc::SIGTRAP => Stop::Suspended,
        _ => Stop::Other,
    };
    Some((tid, stop))
}

fn system_call(tid: Tid) -> Option<Stop> {
    const ARCH_IS_64_BIT: u64 = 0x8000_0000 << 32;
    // `struct ptrace_syscall_info`: kind and architecture, two pointers, then number or result.
    let mut info = [0u64; 10];
    request(GET_SYSCALL_INFO, tid, size_of_val(&info), info.as_mut_ptr().expose_provenance())
        .ok()?;
    let [head, _, _, value, arguments @ ..] = info;
    match head & 0xff {
        _ if head & ARCH_IS_64_BIT == 0 => None,
        1 => Some(Stop::Entering { number: value.cast_signed(), arguments }),
        2 => Some(Stop::Returning { result: value.cast_signed() }),
        _ => None,
    }
}

/// Lets a tracee do what it would have done untraced. An ended one is passed to its parent.
pub fn resume(tid: Tid, stop: Stop, stop_at_system_calls: bool) {
    let run = if stop_at_system_calls { libc::PTRACE_SYSCALL } else { libc::PTRACE_CONT };
    let (what, signal) = match stop {
        Stop::Ended => {
            // SAFETY: a null status is allowed.
            unsafe { libc::waitpid(tid, ptr::null_mut(), libc::__WALL | libc::WNOHANG) };
            return;
        }
        Stop::Suspended => (libc::PTRACE_LISTEN, 0),
        Stop::Signal(signal) => (run, signal.unsigned_abs() as usize),
        _ => (run, 0),
    };
    // This fails only if the tracee was killed meanwhile, which the next stop reports.
    request(what, tid, 0, signal).ok();
}

pub fn detach(tid: Tid) {
    request(libc::PTRACE_DETACH, tid, 0, 0).ok();
}

/// Copies from a tracee's memory until `buffer` is full or an unmapped page is met.
pub fn read_memory(tid: Tid, address: u64, buffer: &mut [u8]) -> Option<&[u8]> {
    let local = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let iov_base = ptr::without_provenance_mut(address.try_into().ok()?);
    let remote = libc::iovec { iov_base, ..local };
    // SAFETY: the kernel writes only to `buffer`, and checks the remote address itself.
    let length =
        unsafe { libc::process_vm_readv(tid, &raw const local, 1, &raw const remote, 1, 0) };
    buffer.get(..length.try_into().ok()?)
}
