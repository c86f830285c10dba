//! One thread under ptrace, seen as a sequence of system calls. x86-64 only.

use std::io;
use std::time::{Duration, Instant};

use libc::user_regs_struct as Registers;
use nix::errno::Errno;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

const SYSCALL_INSTRUCTION_BYTES: u64 = 2;

/// In `orig_rax`, this skips a call that is being entered, and keeps one from being restarted.
const NO_CALL: u64 = u64::MAX;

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
        Self::new(libc::SYS_close, [super::word(fd)])
    }

    /// Splits a raw return value into a result and an error number.
    pub fn outcome(raw: u64) -> Result<u64, Errno> {
        match i32::try_from(raw.wrapping_neg()) {
            Ok(errno @ 1..4096) => Err(Errno::from_raw(errno)),
            _ => Ok(raw),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Stop {
    Entering(Call),
    Leaving(Call, Result<u64, Errno>),
}

/// Dropping it without [`Self::detach`] kills the process, whose memory may be half changed.
#[derive(Debug)]
pub struct Tracee {
    pid: Pid,
    attached_at: Option<Instant>,
    /// The call that the thread has entered and not yet left.
    inside: Option<Call>,
    stopped_at_call: bool,
    /// Signals that arrived while the thread ran our code.
    withheld: Vec<Signal>,
}

impl Tracee {
    /// Attaches to the main thread of `pid`, and stops it.
    pub fn attach(pid: u32) -> io::Result<Self> {
        let (pid, attached_at) = (Pid::from_raw(pid.cast_signed()), Some(Instant::now()));
        let options = Options::PTRACE_O_TRACESYSGOOD
            | Options::PTRACE_O_TRACEEXEC
            | Options::PTRACE_O_EXITKILL;
        ptrace::seize(pid, options)?;
        let tracee =
            Self { pid, attached_at, inside: None, stopped_at_call: false, withheld: Vec::new() };
        ptrace::interrupt(pid)?;
        while let WaitStatus::Stopped(_, signal) = tracee.wait()? {
            ptrace::cont(pid, signal)?;
        }
        Ok(tracee)
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Lets the process go on by itself. Returns how long we were attached.
    pub fn detach(mut self) -> io::Result<Duration> {
        ptrace::detach(self.pid, None)?;
        let attached_at = self.attached_at.take();
        self.withheld.iter().try_for_each(|&signal| kill(self.pid, signal))?;
        Ok(attached_at.map(|at| at.elapsed()).unwrap_or_default())
    }

    /// Runs the thread's own code until it enters or leaves a system call.
    pub fn next_stop(&mut self) -> io::Result<Stop> {
        let mut deliver = None;
        loop {
            ptrace::syscall(self.pid, deliver.take())?;
            match self.wait()? {
                WaitStatus::PtraceSyscall(_) => break,
                WaitStatus::Stopped(_, signal) => deliver = Some(signal),
                _ => {}
            }
        }
        self.stopped_at_call = true;
        let r = ptrace::getregs(self.pid)?;
        Ok(match self.inside.take() {
            Some(call) => Stop::Leaving(call, Call::outcome(r.rax)),
            None => {
                let call =
                    Call::new(r.orig_rax.cast_signed(), [r.rdi, r.rsi, r.rdx, r.r10, r.r8, r.r9]);
                Stop::Entering(*self.inside.insert(call))
            }
        })
    }

    /// Brings the thread to rest between two calls, so that it can run ours.
    pub(super) fn borrow(&mut self) -> io::Result<Borrowed> {
        if !self.stopped_at_call {
            self.next_stop()?;
        }
        let mut resume = ptrace::getregs(self.pid)?;
        let instruction = resume.rip - SYSCALL_INSTRUCTION_BYTES;
        if self.inside.take().is_some() {
            // Skip the call for now. The thread makes it again when it is given back.
            ptrace::setregs(self.pid, Registers { orig_rax: NO_CALL, ..resume })?;
            self.run_until(ptrace::syscall, |status| {
                matches!(status, WaitStatus::PtraceSyscall(_))
            })?;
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
        ptrace::setregs(self.pid, registers)?;
        for _entry_and_exit in 0..2 {
            self.run_until(ptrace::syscall, |status| {
                matches!(status, WaitStatus::PtraceSyscall(_))
            })?;
        }
        Ok(Call::outcome(ptrace::getregs(self.pid)?.rax)?)
    }

    /// Runs the code at `rip`, with two arguments, up to its breakpoint. Returns `rbx` and `rax`.
    pub(super) fn jump(
        &mut self,
        thread: &Borrowed,
        rip: u64,
        [rbx, rbp]: [u64; 2],
    ) -> io::Result<[u64; 2]> {
        ptrace::setregs(self.pid, Registers { rip, rbx, rbp, orig_rax: NO_CALL, ..thread.resume })?;
        self.run_until(ptrace::cont, |status| {
            matches!(status, WaitStatus::Stopped(_, Signal::SIGTRAP))
        })?;
        let registers = ptrace::getregs(self.pid)?;
        Ok([registers.rbx, registers.rax])
    }

    pub(super) fn give_back(&mut self, thread: Borrowed) -> io::Result<()> {
        Ok(ptrace::setregs(self.pid, thread.resume)?)
    }

    fn run_until(
        &mut self,
        resume: fn(Pid, Option<Signal>) -> nix::Result<()>,
        arrived: fn(&WaitStatus) -> bool,
    ) -> io::Result<()> {
        loop {
            resume(self.pid, None)?;
            match self.wait()? {
                status if arrived(&status) => return Ok(()),
                WaitStatus::Stopped(
                    _,
                    fault @ (Signal::SIGSEGV | Signal::SIGILL | Signal::SIGSYS),
                ) => {
                    return Err(io::Error::other(format!("an injected call raised {fault}")));
                }
                WaitStatus::Stopped(_, signal) => self.withheld.push(signal),
                _ => {}
            }
        }
    }

    fn wait(&self) -> io::Result<WaitStatus> {
        loop {
            match waitpid(self.pid, Some(WaitPidFlag::__WALL)) {
                Ok(WaitStatus::Exited(..) | WaitStatus::Signaled(..)) => {
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended"));
                }
                Err(Errno::EINTR) => {}
                result => return Ok(result?),
            }
        }
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        // While it is still our tracee, its id cannot have passed to another process.
        if self.attached_at.is_some() && ptrace::interrupt(self.pid).is_ok() {
            kill(self.pid, Signal::SIGKILL).ok();
        }
    }
}

/// Proof that the thread is at rest, and what it needs to go on afterwards.
pub(super) struct Borrowed {
    resume: Registers,
    instruction: u64,
}
