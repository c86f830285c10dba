//! Tracing other processes, for recording a launch and for changing a VMM's mappings. x86-64 only.
//!
//! Tracees belong to the thread that seized them. When it ends they all go on untraced, with no
//! signal lost and no system call interrupted, unless they were seized with `PTRACE_O_EXITKILL`.
//!
//! The `nix` crate cannot pass a real-time signal on, nor leave a tracee stopped by job control.
#![allow(unsafe_code)]

use std::time::Duration;
use std::{io, mem, ptr};

pub use libc::user_regs_struct as Registers;

pub type Tid = libc::pid_t;

const GET_SYSCALL_INFO: u32 = 0x420e;
const GET_SIGNAL_MASK: u32 = 0x420a;
const SET_SIGNAL_MASK: u32 = 0x420b;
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
    /// It has just made a thread, which is traced too and has not run yet.
    Cloned,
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

/// How far a tracee runs. It always stops for signals, and for the events that it was seized with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    Signal,
    SystemCall,
}

/// Makes a request that touches none of this process's memory.
fn request(what: u32, tid: Tid, data: i32) -> io::Result<()> {
    // SAFETY: every request that is made through here takes `data` as a number.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, what, tid, 0usize, i64::from(data)) })
}

/// Makes a request that reads or fills `data`.
///
/// # Safety
/// `T` must be plain data, and as large as what the request copies.
unsafe fn exchange<T>(what: u32, tid: Tid, data: &mut T) -> io::Result<()> {
    let data = ptr::from_mut(data);
    // SAFETY: by the caller's promise, the kernel stays within `data`.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, what, tid, size_of::<T>(), data) })
}

fn checked(result: i64) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Traces one thread without stopping it. `options` are `PTRACE_O_*` flags.
pub fn seize(tid: Tid, options: i32) -> io::Result<()> {
    request(libc::PTRACE_SEIZE, tid, options | libc::PTRACE_O_TRACESYSGOOD)
}

/// Replaces the options of a stopped tracee.
pub fn set_options(tid: Tid, options: i32) -> io::Result<()> {
    request(libc::PTRACE_SETOPTIONS, tid, options | libc::PTRACE_O_TRACESYSGOOD)
}

pub fn interrupt(tid: Tid) -> io::Result<()> {
    request(libc::PTRACE_INTERRUPT, tid, 0)
}

pub fn detach(tid: Tid) -> io::Result<()> {
    request(libc::PTRACE_DETACH, tid, 0)
}

/// Lets a stopped tracee run, and delivers `signal` to it.
pub fn run(tid: Tid, until: Until, signal: Option<i32>) -> io::Result<()> {
    let what = match until {
        Until::Signal => libc::PTRACE_CONT,
        Until::SystemCall => libc::PTRACE_SYSCALL,
    };
    request(what, tid, signal.unwrap_or(0))
}

/// Lets a tracee do what it would have done untraced. An ended one is passed to its parent.
pub fn resume(tid: Tid, stop: Stop, until: Until) {
    // This fails only if the tracee was killed meanwhile, which the next stop reports.
    _ = match stop {
        Stop::Ended => wait(tid).map(drop),
        Stop::Suspended => request(libc::PTRACE_LISTEN, tid, 0),
        Stop::Signal(signal) => run(tid, until, Some(signal)),
        _ => run(tid, until, None),
    };
}

/// The thread that a tracee at [`Stop::Cloned`] has made.
pub fn new_thread(tid: Tid) -> io::Result<Tid> {
    let mut message = 0u64;
    // SAFETY: this is the request's own type.
    unsafe { exchange(libc::PTRACE_GETEVENTMSG, tid, &mut message) }?;
    message.try_into().map_err(io::Error::other)
}

pub fn registers(tid: Tid) -> io::Result<Registers> {
    // SAFETY: this is the request's own type, for which all zeros is valid.
    unsafe {
        let mut registers: Registers = mem::zeroed();
        exchange(libc::PTRACE_GETREGS, tid, &mut registers).map(|()| registers)
    }
}

pub fn set_registers(tid: Tid, mut registers: Registers) -> io::Result<()> {
    // SAFETY: this is the request's own type.
    unsafe { exchange(libc::PTRACE_SETREGS, tid, &mut registers) }
}

/// The signals that a stopped tracee blocks. Bit 0 is signal 1.
pub fn signal_mask(tid: Tid) -> io::Result<u64> {
    let mut mask = 0u64;
    // SAFETY: this request copies no more than the size that it is told.
    unsafe { exchange(GET_SIGNAL_MASK, tid, &mut mask) }.map(|()| mask)
}

pub fn set_signal_mask(tid: Tid, mut mask: u64) -> io::Result<()> {
    // SAFETY: this request copies no more than the size that it is told.
    unsafe { exchange(SET_SIGNAL_MASK, tid, &mut mask) }
}

/// Writes whole words into a stopped tracee, even where it may not write itself.
pub fn poke(tid: Tid, address: u64, words: &[[u8; 8]]) -> io::Result<()> {
    (address..).step_by(8).zip(words).try_for_each(|(address, &word)| {
        let word = u64::from_ne_bytes(word);
        // SAFETY: this request takes a number, and writes it to another process.
        checked(unsafe {
            libc::syscall(libc::SYS_ptrace, libc::PTRACE_POKETEXT, tid, address, word)
        })
    })
}

/// Sends `signal` to one thread of process `pid`.
pub fn signal_thread(pid: Tid, tid: Tid, signal: i32) -> io::Result<()> {
    // SAFETY: this touches no memory.
    checked(unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, signal) })
}

/// Sends `signal` to the process of a tracee, or of one that was just detached.
pub fn signal(tid: Tid, signal: i32) -> io::Result<()> {
    // SAFETY: this touches no memory.
    checked(unsafe { libc::kill(tid, signal) }.into())
}

/// Blocks until this tracee stops or ends.
pub fn wait(tid: Tid) -> io::Result<Stop> {
    loop {
        match wait_id(libc::P_PID, tid, 0) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            stopped => return Ok(stopped?.map_or(Stop::Other, |(_, stop)| stop)),
        }
    }
}

/// Blocks until any tracee of this thread stops or ends, and leaves that to be waited for.
pub fn peek() -> io::Result<Tid> {
    // Tracees count as clones, and ordinary children do not.
    let flags = libc::WEXITED | libc::WSTOPPED | libc::WNOWAIT | libc::__WCLONE | libc::__WNOTHREAD;
    // SAFETY: all zeros is a valid `siginfo_t`, and `waitid` fills the field that is read.
    unsafe {
        let mut info: libc::siginfo_t = mem::zeroed();
        loop {
            match checked(libc::waitid(libc::P_ALL, 0, &raw mut info, flags).into()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(|()| info.si_pid()),
            }
        }
    }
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

/// Waits for a stop of any tracee, which stays pending until it is resumed. `timeout` is under 1 s.
pub fn next_stop(timeout: Duration) -> Option<(Tid, Stop)> {
    let peek = || wait_id(libc::P_ALL, 0, libc::WNOHANG | libc::WNOWAIT).ok().flatten();
    peek().or_else(|| {
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: timeout.subsec_nanos().into() };
        // SAFETY: the set and the timeout outlive the call, and a null result is allowed.
        unsafe { libc::sigtimedwait(&child_signal(), ptr::null_mut(), &raw const timeout) };
        peek()
    })
}

fn wait_id(kind: libc::idtype_t, id: Tid, flags: i32) -> io::Result<Option<(Tid, Stop)>> {
    let flags = flags | libc::WEXITED | libc::WSTOPPED | libc::__WALL;
    // SAFETY: all zeros is a valid `siginfo_t`, and `waitid` fills the fields that are read.
    let (tid, code, status) = unsafe {
        let mut info: libc::siginfo_t = mem::zeroed();
        checked(libc::waitid(kind, id.unsigned_abs(), &raw mut info, flags).into())?;
        (info.si_pid(), info.si_code, info.si_status())
    };
    let stop = match (code, status >> 8, status & 0xff) {
        _ if tid == 0 => return Ok(None),
        (libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED, ..) => Stop::Ended,
        (_, 0, SYSCALL_STOP) => system_call(tid).unwrap_or(Stop::Other),
        (_, 0, signal) => Stop::Signal(signal),
        (_, libc::PTRACE_EVENT_EXEC, _) => Stop::Executed,
        (_, libc::PTRACE_EVENT_CLONE, _) => Stop::Cloned,
        (_, libc::PTRACE_EVENT_EXIT, _) => Stop::Exiting,
        (_, libc::PTRACE_EVENT_STOP, signal) if signal != libc::SIGTRAP => Stop::Suspended,
        _ => Stop::Other,
    };
    Ok(Some((tid, stop)))
}

fn system_call(tid: Tid) -> Option<Stop> {
    const ARCH_IS_64_BIT: u64 = 0x8000_0000 << 32;
    // `struct ptrace_syscall_info`: kind and architecture, two pointers, then number or result.
    let mut info = [0u64; 10];
    // SAFETY: this request copies no more than the size that it is told.
    unsafe { exchange(GET_SYSCALL_INFO, tid, &mut info) }.ok()?;
    let [head, _, _, value, arguments @ ..] = info;
    match head & 0xff {
        _ if head & ARCH_IS_64_BIT == 0 => None,
        1 => Some(Stop::Entering { number: value.cast_signed(), arguments }),
        2 => Some(Stop::Returning { result: value.cast_signed() }),
        _ => None,
    }
}

/// Copies from a tracee's memory until `buffer` is full or an unmapped page is met.
pub fn read_memory(tid: Tid, address: u64, buffer: &mut [u8]) -> io::Result<&[u8]> {
    let local = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let remote = remote_span(address, buffer.len())?;
    // SAFETY: the kernel writes only to `buffer`, and checks the remote address itself.
    let length =
        unsafe { libc::process_vm_readv(tid, &raw const local, 1, &raw const remote, 1, 0) };
    Ok(&buffer[..length.try_into().map_err(|_| io::Error::last_os_error())?])
}

/// Copies to a tracee's memory until an unwritable page is met. Returns how many bytes that was.
pub fn write_memory(tid: Tid, address: u64, bytes: &[u8]) -> io::Result<usize> {
    assert_ne!(tid.cast_unsigned(), std::process::id(), "a process cannot be its own tracee");
    let local = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let remote = remote_span(address, bytes.len())?;
    // SAFETY: the kernel only reads `bytes`, and what it writes to is another process's.
    let length =
        unsafe { libc::process_vm_writev(tid, &raw const local, 1, &raw const remote, 1, 0) };
    length.try_into().map_err(|_| io::Error::last_os_error())
}

fn remote_span(address: u64, length: usize) -> io::Result<libc::iovec> {
    let address = address.try_into().map_err(io::Error::other)?;
    Ok(libc::iovec { iov_base: ptr::without_provenance_mut(address), iov_len: length })
}
