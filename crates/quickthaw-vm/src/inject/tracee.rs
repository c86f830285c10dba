//! One thread under ptrace, seen as a sequence of system calls. x86-64 only.

use std::io;
use std::time::{Duration, Instant};

use quickthaw_sys::OrLog;
use quickthaw_sys::ptrace::{self, Registers, Stop, Tid, Until};
use rustix::io::Errno;

const SYSCALL_INSTRUCTION_BYTES: u64 = 2;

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

/// Dropping it without [`Self::detach`] kills the process, whose memory may be half changed.
#[derive(Debug)]
pub struct Tracee {
    pid: Tid,
    attached_at: Option<Instant>,
    /// The call that the thread has entered and not yet left.
    inside: Option<Call>,
    stopped_at_call: bool,
    is_running: bool,
    /// Set while the thread has not run since it was given back.
    resting: Option<Borrowed>,
    /// Signals that arrived while the thread ran our code.
    withheld: Vec<i32>,
}

impl Tracee {
    /// Attaches to the main thread of `pid`, and stops it.
    pub fn attach(pid: u32) -> io::Result<Self> {
        let pid = pid.cast_signed();
        let attached_at = Some(Instant::now());
        let events = libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACECLONE;
        ptrace::seize(pid, events | libc::PTRACE_O_EXITKILL)?;
        let tracee = Self {
            pid,
            attached_at,
            inside: None,
            stopped_at_call: false,
            is_running: false,
            resting: None,
            withheld: Vec::new(),
        };
        ptrace::interrupt(pid)?;
        while let Stop::Signal(signal) = tracee.wait()? {
            ptrace::run(pid, Until::Signal, Some(signal))?;
        }
        Ok(tracee)
    }

    pub fn pid(&self) -> Tid {
        self.pid
    }

    /// Lets the process go on by itself. Returns how long we were attached.
    pub fn detach(mut self) -> io::Result<Duration> {
        ptrace::detach(self.pid)?;
        let attached_at = self.attached_at.take();
        self.withheld.iter().try_for_each(|&signal| ptrace::signal(self.pid, signal))?;
        let attached = attached_at.map(|at| at.elapsed()).unwrap_or_default();
        tracing::debug!(pid = self.pid, ?attached, "detached from the VMM");
        Ok(attached)
    }

    /// Runs the thread's own code until it enters or leaves a system call.
    pub(super) fn next_stop(&mut self) -> io::Result<CallStop> {
        self.resting = None;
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
        self.stopped_at_call = !matches!(stop, CallStop::Executed);
        Ok(stop)
    }

    /// The first half of [`Self::run_freely`], for a caller that has work to do meanwhile.
    pub(crate) fn run_on(&mut self) -> io::Result<()> {
        self.inside = None;
        self.resting = None;
        self.stopped_at_call = false;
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

    /// From [`Stop::Cloned`] to the end of that call.
    pub(super) fn finish_clone(&mut self) -> io::Result<()> {
        self.run_injected(Until::SystemCall)?;
        self.stopped_at_call = true;
        Ok(())
    }

    /// Brings the thread to rest between two calls, so that it can run ours.
    pub(super) fn borrow(&mut self) -> io::Result<Borrowed> {
        if let Some(thread) = self.resting.take() {
            return Ok(thread);
        }
        while !self.stopped_at_call {
            self.next_stop()?;
        }
        let mut resume = ptrace::registers(self.pid)?;
        let instruction = resume.rip - SYSCALL_INSTRUCTION_BYTES;
        if self.inside.take().is_some() {
            // Skip the call for now. The thread makes it again when it is given back.
            ptrace::set_registers(self.pid, Registers { orig_rax: NO_CALL, ..resume })?;
            self.run_injected(Until::SystemCall)?;
            resume =
                Registers { rip: instruction, rax: resume.orig_rax, orig_rax: NO_CALL, ..resume };
        }
        Ok(Borrowed { resume, instruction })
    }

    /// Makes one call, using the thread's own `syscall` instruction.
    pub(super) fn call(&mut self, thread: &Borrowed, call: Call) -> io::Result<u64> {
        let [rdi, rsi, rdx, r10, r8, r9] = call.arguments;
        let (rip, rax) = (thread.instruction, call.number.cast_unsigned());
        let registers =
            Registers { rip, rax, orig_rax: NO_CALL, rdi, rsi, rdx, r10, r8, r9, ..thread.resume };
        ptrace::set_registers(self.pid, registers)?;
        for _entry_and_exit in 0..2 {
            self.run_injected(Until::SystemCall)?;
        }
        Ok(Call::outcome(ptrace::registers(self.pid)?.rax)?)
    }

    /// Runs the code at `rip`, with two arguments, up to its breakpoint.
    pub(super) fn jump(
        &mut self,
        thread: &Borrowed,
        rip: u64,
        [rbx, rbp]: [u64; 2],
    ) -> io::Result<()> {
        ptrace::set_registers(
            self.pid,
            Registers { rip, rbx, rbp, orig_rax: NO_CALL, ..thread.resume },
        )?;
        self.run_injected(Until::Signal)
    }

    pub(super) fn give_back(&mut self, thread: Borrowed) -> io::Result<()> {
        ptrace::set_registers(self.pid, self.resting.insert(thread).resume)
    }

    /// Runs our code to its next system-call stop, or to its breakpoint.
    fn run_injected(&mut self, until: Until) -> io::Result<()> {
        loop {
            ptrace::run(self.pid, until, None)?;
            match self.wait()? {
                Stop::Entering { .. } | Stop::Returning { .. } => return Ok(()),
                Stop::Signal(libc::SIGTRAP) if until == Until::Signal => return Ok(()),
                Stop::Signal(fault @ (libc::SIGSEGV | libc::SIGILL | libc::SIGSYS)) => {
                    return Err(io::Error::other(format!(
                        "an injected call raised signal {fault}"
                    )));
                }
                Stop::Signal(signal) => self.withheld.push(signal),
                _ => {}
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
    instruction: u64,
}
