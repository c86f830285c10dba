//! One thread under ptrace, seen as a sequence of system calls. x86-64 only.

use std::io;
use std::os::fd::RawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use quickthaw_prefetch::{PAGE_SIZE, PageRange};
use quickthaw_sys::OpenSignal;
use quickthaw_sys::OrLog;
use quickthaw_sys::ptrace::{self, Registers, Stop, Tid, Until};
use rustix::io::Errno;

use super::stub::{STOP_SIGNAL, Stub};
use crate::layout::Region;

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
    /// Maps `pages` of guest memory privately over what was there: from a descriptor and page, or as zeros.
    pub(super) fn map_over(region: Region, pages: PageRange, source: Option<(RawFd, u64)>) -> Self {
        let access = (libc::PROT_READ | libc::PROT_WRITE) as u64;
        let flags = (libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE) as u64;
        let (flags, fd, page) = match source {
            Some((fd, page)) => (flags, fd, page),
            None => (flags | libc::MAP_ANONYMOUS as u64, -1, 0),
        };
        let address = region.address_of(pages.start);
        Self::new(
            libc::SYS_mmap,
            [address, pages.bytes(), access, flags, word(fd), page * PAGE_SIZE],
        )
    }

    pub fn new<const N: usize>(number: libc::c_long, given: [u64; N]) -> Self {
        Self { number, arguments: std::array::from_fn(|i| given.get(i).copied().unwrap_or(0)) }
    }

    pub fn close(fd: i32) -> Self {
        Self::new(libc::SYS_close, [word(fd)])
    }

    /// Private memory at any address, which takes pages only where it is touched.
    pub fn map_anonymous(bytes: u64) -> Self {
        let access = word(libc::PROT_READ | libc::PROT_WRITE);
        let flags = word(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
        Self::new(libc::SYS_mmap, [0, bytes, access, flags, word(-1)])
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
    /// It has made a thread.
    Cloned,
}

/// Our mapping in the tracee. No part of it is reused.
#[derive(Debug)]
pub struct Scratch {
    pub address: u64,
    pub bytes: u64,
    pub used: u64,
}

impl Scratch {
    fn unmap(self) -> Call {
        Call::new(libc::SYS_munmap, [self.address, self.bytes])
    }
}

/// Dropping it detaches, and the process goes on. So it does if this process dies: no batch of calls
/// changes a byte of its memory.
#[derive(Debug)]
pub struct Tracee {
    pid: Tid,
    /// `None` once it is let go.
    attached_at: Option<Instant>,
    /// The call that the thread has entered and not yet left.
    inside: Option<Call>,
    /// Whether it stands in the middle of a call, where its registers cannot be changed.
    is_at_event: bool,
    is_running: bool,
    /// Set from the first call that it makes for us, until it runs its own code again.
    borrowed: Option<Borrowed>,
    stub: Option<Stub>,
    pub(super) scratch: Option<Scratch>,
    /// Whether threads of ours may still be using the stub and the scratch mapping.
    pub(super) has_readers: bool,
    /// Whether it has made a thread that [`Self::run_to_new_thread`] has yet to report.
    pub(super) has_new_thread: bool,
    /// Signals that arrived while the thread ran our code.
    withheld: Vec<i32>,
    /// The guest memory that it has been seen to map.
    pub(super) regions: Vec<crate::layout::Region>,
    /// Whether it must not go on without us.
    is_vital: bool,
}

impl Tracee {
    /// Attaches to the main thread of `pid`, and stops it.
    pub fn attach(pid: u32) -> io::Result<Self> {
        let pid = pid.cast_signed();
        let attached_at = Some(Instant::now());
        // A tracer that a seccomp filter keeps from waiting could stop the thread and never let it go.
        if let Err(error) = ptrace::wait(Tid::MAX)
            && error.raw_os_error() != Some(libc::ECHILD)
        {
            return Err(error);
        }
        ptrace::seize(pid, EVENTS)?;
        let mut tracee = Self {
            pid,
            attached_at,
            inside: None,
            is_at_event: false,
            is_running: true,
            borrowed: None,
            stub: None,
            scratch: None,
            has_readers: false,
            has_new_thread: false,
            withheld: Vec::new(),
            regions: Vec::new(),
            is_vital: false,
        };
        tracee.interrupt()?;
        Ok(tracee)
    }

    fn interrupt(&mut self) -> io::Result<()> {
        ptrace::interrupt(self.pid)?;
        loop {
            match self.wait()? {
                // Any stop answers the interruption, so it has to be asked for again.
                Stop::Signal(signal) => {
                    ptrace::interrupt(self.pid)?;
                    ptrace::run(self.pid, Until::Signal, Some(signal))?;
                }
                stop => {
                    self.is_at_event = matches!(stop, Stop::Cloned | Stop::Executed);
                    self.is_running = false;
                    return Ok(());
                }
            }
        }
    }

    pub(super) fn pid(&self) -> Tid {
        self.pid
    }

    /// While this is set, the process is killed if this one dies, or lets it go.
    pub(super) fn set_vital(&mut self, is_vital: bool) -> io::Result<()> {
        self.is_vital = is_vital;
        self.set_options(if self.borrowed.is_some() { 0 } else { EVENTS })
    }

    fn set_options(&self, events: i32) -> io::Result<()> {
        ptrace::set_options(
            self.pid,
            events | if self.is_vital { libc::PTRACE_O_EXITKILL } else { 0 },
        )
    }

    /// Lets the process go on by itself. Returns how long we were attached, or that it has ended.
    pub fn detach(mut self) -> io::Result<Duration> {
        self.let_go()
    }

    fn let_go(&mut self) -> io::Result<Duration> {
        let Some(attached_at) = self.attached_at.take() else { return Ok(Duration::ZERO) };
        if self.is_vital {
            ptrace::signal(self.pid, libc::SIGKILL).or_log("kill a VMM that must not go on");
            self.release_other_threads();
            release(self.pid).or_log("wait for its end");
            return Err(ended());
        }
        if self.is_running {
            self.interrupt().or_log("stop the VMM to detach from it");
        }
        self.remove_scratch().or_log("remove the scratch mapping");
        self.give_back().or_log("restore the thread's registers, so the stub does that");
        if !self.has_readers
            && self.borrowed.is_none()
            && let Some(stub) = self.stub.take()
        {
            stub.remove(self.pid).or_log("remove the stub");
        }
        if ptrace::detach(self.pid).is_err() {
            self.release_other_threads();
            return Err(ended());
        }
        for &signal in &self.withheld {
            ptrace::signal(self.pid, signal).or_log("pass a signal on");
        }
        let attached = attached_at.elapsed();
        tracing::debug!(pid = self.pid, ?attached, "detached from the VMM");
        Ok(attached)
    }

    pub(super) fn remove_scratch(&mut self) -> io::Result<()> {
        match self.scratch.take_if(|_| !self.has_readers) {
            Some(scratch) => self.call(scratch.unmap()).map(drop),
            None => Ok(()),
        }
    }

    /// The end of a process is reported only after that of each thread which is still traced.
    fn release_other_threads(&self) {
        let entries = std::fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten();
        for thread in entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()) {
            if thread != self.pid {
                _ = release(thread);
            }
        }
    }

    /// Runs the thread's own code until it enters or leaves a system call.
    pub(super) fn next_stop(&mut self) -> io::Result<CallStop> {
        self.give_back()?;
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
                Stop::Cloned => break CallStop::Cloned,
                Stop::Signal(signal) => deliver = Some(signal),
                _ => {}
            }
        };
        self.is_at_event = matches!(stop, CallStop::Executed | CallStop::Cloned);
        Ok(stop)
    }

    /// The first half of [`Self::run_freely`], for a caller that has work to do meanwhile.
    pub(crate) fn run_on(&mut self) -> io::Result<()> {
        self.give_back()?;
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

    /// Lets the thread run at full speed until it has opened `file`, or someone else has. Where that
    /// cannot be arranged, the thread stays where it is.
    pub(super) fn run_to_opening(&mut self, file: &Path) -> io::Result<()> {
        self.give_back()?;
        if ptrace::signal_mask(self.pid)? & 1 << (OpenSignal::SIGNAL - 1) != 0 {
            return Ok(());
        }
        let Some(_armed) = OpenSignal::arm(file, self.pid).or_log("skip to the memory file") else {
            return Ok(());
        };
        self.run_on()?;
        loop {
            match self.wait()? {
                // Firecracker listens on its socket before it starts the thread that serves that.
                Stop::Cloned if !self.has_vm() => {
                    ptrace::resume(self.pid, Stop::Cloned, Until::Signal)
                }
                stop @ (Stop::Signal(OpenSignal::SIGNAL) | Stop::Cloned | Stop::Executed) => {
                    self.is_running = false;
                    self.is_at_event = !matches!(stop, Stop::Signal(_));
                    return match self.is_at_event {
                        true => Err(io::Error::other("it did not open the memory file")),
                        false => Ok(()),
                    };
                }
                stop => ptrace::resume(self.pid, stop, Until::Signal),
            }
        }
    }

    fn has_vm(&self) -> bool {
        let descriptors = quickthaw_sys::procfs::descriptors(self.pid.cast_unsigned());
        descriptors.map_or(true, |all| all.iter().any(|it| it.is("anon_inode:kvm-vm")))
    }

    /// Brings the thread to rest, so that it can run our calls.
    pub(super) fn borrow(&mut self) -> io::Result<Borrowed> {
        if let Some(borrowed) = self.borrowed {
            return Ok(borrowed);
        }
        if std::mem::take(&mut self.is_at_event) {
            self.inside = None;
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
        let (call, walk, end) = (stub.call(), stub.walk(), stub.stopped());
        let blocked = ptrace::signal_mask(self.pid)?;
        let borrowed = *self.borrowed.insert(Borrowed { resume, blocked, call, walk, end });
        // The threads that our calls make need not wait for us.
        self.set_options(0)?;
        // Every signal is blocked while a thread is being made.
        ptrace::set_signal_mask(self.pid, blocked & !(1 << (STOP_SIGNAL - 1)))?;
        Ok(borrowed)
    }

    /// Makes one call, which needs no scratch mapping.
    pub(super) fn call(&mut self, call: Call) -> io::Result<u64> {
        let thread = self.borrow()?;
        let [rdi, rsi, rdx, r10, r8, r9] = call.arguments;
        let (rip, rax) = (thread.call, call.number.cast_unsigned());
        let start = Registers { rip, rax, rdi, rsi, rdx, r10, r8, r9, ..thread.resume };
        // The first call shows whether a seccomp filter lets the stub stop itself.
        let until = if call.number == libc::SYS_mmap { Until::SystemCall } else { Until::Signal };
        Ok(Call::outcome(self.run_stub(thread, start, until)?.rbx)?)
    }

    /// Makes the calls in the table between two addresses.
    pub(super) fn walk(&mut self, [rbx, rbp]: [u64; 2]) -> io::Result<()> {
        let thread = self.borrow()?;
        let start = Registers { rip: thread.walk, rbx, rbp, ..thread.resume };
        self.run_stub(thread, start, Until::Signal).map(drop)
    }

    fn give_back(&mut self) -> io::Result<()> {
        let Some(thread) = self.borrowed else { return Ok(()) };
        ptrace::set_registers(self.pid, thread.resume)?;
        self.borrowed = None;
        ptrace::set_signal_mask(self.pid, thread.blocked)?;
        self.set_options(EVENTS)
    }

    fn run_stub(
        &mut self,
        thread: Borrowed,
        start: Registers,
        until: Until,
    ) -> io::Result<Registers> {
        ptrace::set_registers(self.pid, start)?;
        let mut entered = None;
        loop {
            ptrace::run(self.pid, until, None)?;
            match self.wait()? {
                Stop::Entering { number, .. } => entered = Some(number),
                Stop::Returning { result: ..0 } if entered == Some(libc::SYS_tkill) => {
                    return Err(io::Error::other("the VMM may not call tkill"));
                }
                Stop::Signal(signal @ (libc::SIGSEGV | libc::SIGILL | libc::SIGSYS)) => {
                    let reason = format!("an injected call raised signal {signal}");
                    return Err(io::Error::other(reason));
                }
                Stop::Signal(signal) => {
                    let now = ptrace::registers(self.pid)?;
                    if signal == STOP_SIGNAL && now.rip == thread.end {
                        return Ok(now);
                    }
                    self.withheld.push(signal);
                }
                _ => {}
            }
        }
    }

    /// Each new thread is traced too, and is let go at once.
    fn wait(&mut self) -> io::Result<Stop> {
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
            Stop::Ended => {
                // Its id may pass to another process now, whose memory must not be written.
                (self.borrowed, self.is_vital) = (None, false);
                Err(ended())
            }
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

fn ended() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended")
}

impl Drop for Tracee {
    fn drop(&mut self) {
        self.let_go().or_log("detach from the VMM");
    }
}

/// What a thread that runs our calls needs to go on afterwards.
#[derive(Clone, Copy, Debug)]
pub(super) struct Borrowed {
    resume: Registers,
    blocked: u64,
    /// Addresses in the stub.
    call: u64,
    walk: u64,
    end: u64,
}
