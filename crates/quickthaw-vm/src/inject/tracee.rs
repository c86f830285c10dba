//! One thread under ptrace, seen as a sequence of system calls. x86-64 only.

use std::io;
use std::time::{Duration, Instant};

use quickthaw_sys::OrLog;
use quickthaw_sys::ptrace::{self, Registers, Stop, Tid, Until};
use rustix::io::Errno;

use super::stub::{STOP_SIGNAL, Stub};

const SYSCALL_INSTRUCTION_BYTES: u64 = 2;

const EVENTS: i32 = libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACECLONE;

/// In `orig_rax`, this skips a call that is being entered, and keeps one from being restarted.
const NO_CALL: u64 = u64::MAX;

/// A C `int` as a register holds it.
pub fn word(value: i32) -> u64 {
    i64::from(value).cast_unsigned()
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub number: libc::c_long,
    pub arguments: [u64; 6],
}

impl Call {
    pub fn new<const N: usize>(number: libc::c_long, given: [u64; N]) -> Self {
        Self { number, arguments: std::array::from_fn(|i| given.get(i).copied().unwrap_or(0)) }
    }

    pub fn close(fd: i32) -> Self {
        Self::new(libc::SYS_close, [word(fd)])
    }

    /// Splits a raw return value into a result and an error number.
    pub fn outcome(raw: u64) -> Result<u64, Errno> {
        match i32::try_from(raw.wrapping_neg()) {
            Ok(errno @ 1..4096) => Err(Errno::from_raw_os_error(errno)),
            _ => Ok(raw),
        }
    }
}

/// A stop at one of the thread's own system calls.
#[derive(Clone, Copy, Debug)]
pub enum CallStop {
    Entering(Call),
    Leaving(Call, Result<u64, Errno>),
    /// It has become another program.
    Executed,
}

/// Dropping it without [`Self::detach`] kills the process, whose memory may be half changed by a call
/// that failed. If this process dies, that one goes on: each batch of calls leaves its memory right.
#[derive(Debug)]
pub struct Tracee {
    pid: Tid,
    attached_at: Option<Instant>,
    /// The call that the thread has entered and not yet left.
    inside: Option<Call>,
    /// Whether it stands in the middle of a call, where its registers cannot be changed.
    is_at_event: bool,
    is_running: bool,
    stub: Option<Stub>,
    /// Signals that arrived while the thread ran our code.
    withheld: Vec<i32>,
}

impl Tracee {
    /// Attaches to the main thread of `pid`, and stops it.
    pub fn attach(pid: u32) -> io::Result<Self> {
        let pid = pid.cast_signed();
        let attached_at = Some(Instant::now());
        ptrace::seize(pid, EVENTS)?;
        let mut tracee = Self {
            pid,
            attached_at,
            inside: None,
            is_at_event: false,
            is_running: false,
            stub: None,
            withheld: Vec::new(),
        };
        ptrace::interrupt(pid)?;
        loop {
            match tracee.wait()? {
                // Any stop answers the interruption, so it has to be asked for again.
                Stop::Signal(signal) => {
                    ptrace::interrupt(pid)?;
                    ptrace::run(pid, Until::Signal, Some(signal))?;
                }
                stop => {
                    tracee.is_at_event = matches!(stop, Stop::Cloned | Stop::Executed);
                    return Ok(tracee);
                }
            }
        }
    }

    pub(super) fn pid(&self) -> Tid {
        self.pid
    }

    /// Lets the process go on by itself. Returns how long we were attached.
    pub fn detach(mut self) -> io::Result<Duration> {
        self.stub.take().map_or(Ok(()), |stub| stub.remove(self.pid))?;
        ptrace::detach(self.pid)?;
        let attached_at = self.attached_at.take();
        self.withheld.iter().try_for_each(|&signal| ptrace::signal(self.pid, signal))?;
        let attached = attached_at.map(|at| at.elapsed()).unwrap_or_default();
        tracing::debug!(pid = self.pid, ?attached, "detached from the VMM");
        Ok(attached)
    }

    /// Runs the thread's own code until it enters or leaves a system call.
    pub(super) fn next_stop(&mut self) -> io::Result<CallStop> {
        let mut deliver = None;
        let stop = loop {
            ptrace::run(self.pid, Until::SystemCall, deliver.take())?;
            match self.wait()? {
                Stop::Entering { number, arguments } => {
                    break CallStop::Entering(*self.inside.insert(Call { number, arguments }));
                }
                Stop::Returning { result } => {
                    if let Some(call) = self.inside.take() {
                        break CallStop::Leaving(call, Call::outcome(result.cast_unsigned()));
                    }
                }
                Stop::Executed => break CallStop::Executed,
                Stop::Signal(signal) => deliver = Some(signal),
                _ => {}
            }
        };
        self.is_at_event = matches!(stop, CallStop::Executed);
        Ok(stop)
    }

    /// The first half of [`Self::run_freely`], for a caller that has work to do meanwhile.
    pub(crate) fn run_on(&mut self) -> io::Result<()> {
        self.inside = None;
        self.is_at_event = true;
        match std::mem::replace(&mut self.is_running, true) {
            true => Ok(()),
            false => ptrace::run(self.pid, Until::Signal, None),
        }
    }

    /// Lets the thread run at full speed, until it makes a thread or becomes another program.
    pub(super) fn run_freely(&mut self) -> io::Result<Stop> {
        self.run_on()?;
        loop {
            match self.wait()? {
                stop @ (Stop::Cloned | Stop::Executed) => {
                    self.is_running = false;
                    return Ok(stop);
                }
                stop => ptrace::resume(self.pid, stop, Until::Signal),
            }
        }
    }

    /// Brings the thread to rest, so that it can run our calls.
    pub(super) fn borrow(&mut self) -> io::Result<Borrowed> {
        if std::mem::take(&mut self.is_at_event) {
            ptrace::run(self.pid, Until::SystemCall, None)?;
            self.wait()?;
        }
        let now = ptrace::registers(self.pid)?;
        let again = |rax| Registers { rip: now.rip - SYSCALL_INSTRUCTION_BYTES, rax, ..now };
        let resume = match now.rax.cast_signed() {
            _ if now.orig_rax == NO_CALL => now,
            // The call is skipped for now, and made when the thread is given back.
            _ if self.inside.take().is_some() => again(now.orig_rax),
            // These never reach a program. They tell the kernel to restart an interrupted call.
            -514..=-512 => again(now.orig_rax),
            -516 => again(libc::SYS_restart_syscall.cast_unsigned()),
            _ => now,
        };
        let resume = Registers { orig_rax: NO_CALL, ..resume };
        let stub = self.stub.take().map_or_else(|| Stub::install(self.pid), Ok)?;
        let stub = self.stub.insert(stub);
        stub.save(self.pid, &resume)?;
        // The threads that our calls make need not wait for us.
        ptrace::set_options(self.pid, 0)?;
        // Every signal is blocked while a thread is being made.
        let blocked = ptrace::signal_mask(self.pid)?;
        ptrace::set_signal_mask(self.pid, blocked & !(1 << (STOP_SIGNAL - 1)))?;
        Ok(Borrowed { resume, blocked, call: stub.call(), walk: stub.walk(), end: stub.stopped() })
    }

    pub(super) fn call(&mut self, thread: &Borrowed, call: Call) -> io::Result<u64> {
        let [rdi, rsi, rdx, r10, r8, r9] = call.arguments;
        let (rip, rax) = (thread.call, call.number.cast_unsigned());
        let start = Registers { rip, rax, rdi, rsi, rdx, r10, r8, r9, ..thread.resume };
        Ok(Call::outcome(self.run_stub(thread, start)?.rbx)?)
    }

    /// Makes the calls in the table between two addresses.
    pub(super) fn walk(&mut self, thread: &Borrowed, [rbx, rbp]: [u64; 2]) -> io::Result<()> {
        self.run_stub(thread, Registers { rip: thread.walk, rbx, rbp, ..thread.resume }).map(drop)
    }

    pub(super) fn give_back(&mut self, thread: &Borrowed) -> io::Result<()> {
        ptrace::set_registers(self.pid, thread.resume)?;
        ptrace::set_options(self.pid, EVENTS)?;
        ptrace::set_signal_mask(self.pid, thread.blocked)
    }

    fn run_stub(&mut self, thread: &Borrowed, start: Registers) -> io::Result<Registers> {
        ptrace::set_registers(self.pid, start)?;
        loop {
            ptrace::run(self.pid, Until::Signal, None)?;
            let Stop::Signal(signal) = self.wait()? else { continue };
            let now = ptrace::registers(self.pid)?;
            match signal {
                STOP_SIGNAL if now.rip == thread.end => return Ok(now),
                libc::SIGSEGV | libc::SIGILL | libc::SIGSYS => {
                    let reason = format!("an injected call raised signal {signal}");
                    return Err(io::Error::other(reason));
                }
                _ => self.withheld.push(signal),
            }
        }
    }

    /// Each new thread is traced too, and is let go at once.
    fn wait(&self) -> io::Result<Stop> {
        // If the process is killed just then, its end is reported only after that thread's.
        while let thread = ptrace::peek()?
            && thread != self.pid
            && self.has(thread)
        {
            release(thread)?;
        }
        match ptrace::wait(self.pid)? {
            Stop::Cloned => {
                // It may have been let go above.
                _ = release(ptrace::new_thread(self.pid)?);
                Ok(Stop::Cloned)
            }
            Stop::Ended => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended")),
            stop => Ok(stop),
        }
    }

    fn has(&self, thread: Tid) -> bool {
        std::fs::exists(format!("/proc/{}/task/{thread}", self.pid)).unwrap_or(false)
    }
}

/// Fails at once unless `thread` is traced by this thread.
fn release(thread: Tid) -> io::Result<()> {
    // A thread that cannot be detached has been killed since it stopped.
    while ptrace::wait(thread)? != Stop::Ended && ptrace::detach(thread).is_err() {}
    Ok(())
}

impl Drop for Tracee {
    fn drop(&mut self) {
        // While it is still our tracee, its id cannot have passed to another process.
        if self.attached_at.is_some() && ptrace::interrupt(self.pid).is_ok() {
            tracing::debug!(pid = self.pid, "killing a VMM whose memory may be half changed");
            ptrace::signal(self.pid, libc::SIGKILL).or_log("kill it");
            let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid));
            let ids = threads.into_iter().flatten().flatten();
            for thread in ids.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
                if thread != self.pid {
                    _ = release(thread);
                }
            }
        }
    }
}

/// Proof that the thread is at rest, and what it needs to go on afterwards.
#[derive(Debug)]
pub(super) struct Borrowed {
    resume: Registers,
    blocked: u64,
    /// Addresses in the stub.
    call: u64,
    walk: u64,
    end: u64,
}
