//! Traces one thread of a running VMM without changing it, to see its reads and its last moment.
//!
//! A traced thread stops before it ends, even when it is killed. Until it goes on, the process keeps
//! its memory and page tables. If the tracer dies, the thread just goes on.

use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use quickthaw_prefetch::PageRange;
use quickthaw_sys::ptrace::{self, Stop, Tid, Until};
use quickthaw_sys::{OrLog, procfs};

/// The thread that serves Firecracker's API.
pub const API_THREAD: &str = "fc_api";

/// Each call of the thread takes two stops. It is left alone once it has made this many besides its
/// reads, and this many more for each second. That keeps a busy network from being slowed for long.
const FREE_CALLS: u128 = 4000;
const CALLS_PER_SECOND: u128 = 4000;

/// It belongs to the thread that made it. Dropping it lets the VMM's thread go on.
#[derive(Debug)]
pub struct Monitor {
    pid: Tid,
    tid: Tid,
    /// The VMM ignores it, but it stops a traced thread.
    wake_signal: i32,
    until: Until,
}

/// Ends [`Monitor::run`] when it is dropped.
#[derive(Debug)]
pub struct Waker {
    pid: Tid,
    tid: Tid,
    signal: i32,
}

impl Monitor {
    /// Reads are seen only if `sees_reads`, which slows each system call of that thread.
    pub fn attach(pid: u32, tid: u32, sees_reads: bool) -> io::Result<Self> {
        let wake_signal = harmless_signal(pid, tid)?;
        let (pid, tid) = (pid.cast_signed(), tid.cast_signed());
        ptrace::seize(tid, libc::PTRACE_O_TRACEEXIT)?;
        if sees_reads {
            ptrace::interrupt(tid)?;
        }
        let until = if sees_reads { Until::SystemCall } else { Until::Signal };
        Ok(Self { pid, tid, wake_signal, until })
    }

    pub fn waker(&self) -> Waker {
        Waker { pid: self.pid, tid: self.tid, signal: self.wake_signal }
    }

    /// False if it never did, or if the thread was too busy.
    pub fn sees_reads(&self) -> bool {
        self.until == Until::SystemCall
    }

    /// Returns with the thread stopped, when it is about to end or a [`Waker`] is dropped.
    ///
    /// `read` is told each read that follows a seek, or has an offset.
    pub fn run(&mut self, mut read: impl FnMut(RawFd, PageRange)) -> io::Result<()> {
        let started = Instant::now();
        let mut other_calls = 0u128;
        let mut sought = None;
        let mut note = |fd: u64, offset: u64, length: u64| {
            if let (Ok(fd), 0..0x100_0000_0000_0000) = (fd.try_into(), offset | length) {
                read(fd, PageRange::covering(offset, length));
            }
        };
        loop {
            let stop = ptrace::wait(self.tid)?;
            match stop {
                Stop::Exiting | Stop::Ended => return Ok(()),
                Stop::Signal(signal) if signal == self.wake_signal => return Ok(()),
                Stop::Entering { number, arguments: [fd, second, length, offset, ..] } => {
                    match (number, sought.take()) {
                        (libc::SYS_lseek, _) => sought = Some((fd, second)),
                        (libc::SYS_read, Some((of, offset))) if of == fd => {
                            note(fd, offset, length);
                            // A read comes with some calls to wait for it and to report it.
                            other_calls = other_calls.saturating_sub(8);
                        }
                        (libc::SYS_pread64, _) => note(fd, offset, length),
                        _ => other_calls += 1,
                    }
                    let allowed = CALLS_PER_SECOND * started.elapsed().as_millis() / 1000;
                    if other_calls > FREE_CALLS + allowed {
                        self.until = Until::Signal;
                    }
                }
                _ => {}
            }
            ptrace::resume(self.tid, stop, self.until);
        }
    }
}

/// Tells when a Firecracker reads guest memory to write a snapshot, which is not the guest's need.
///
/// A snapshot that is under way has its files open. One that began and ended between two looks has
/// woken the API thread, and has added what it read to the process's `wchar`.
#[derive(Debug)]
pub struct SnapshotWatch {
    pid: u32,
    /// Kept open, since `/proc` gives a dying process's files to root.
    io: Option<File>,
    api_status: Option<File>,
    first_read_bytes: u64,
    written_bytes: u64,
    /// At the last two looks. A request may arrive just before one look, and be carried out after it.
    api_wakeups: [u64; 2],
}

impl SnapshotWatch {
    /// Fewer new bytes than this do no harm to a profile, and a guest's own output may explain them.
    const LEAST_BYTES: u64 = 256 << 10;

    pub fn start(pid: u32) -> Self {
        let open = |name| File::open(format!("/proc/{pid}/{name}")).or_log("watch for snapshots");
        let api_thread = procfs::thread_named(pid, API_THREAD);
        let api_status = api_thread.and_then(|tid| open(format!("task/{tid}/status")));
        let io = open("io".into());
        Self {
            pid,
            first_read_bytes: counter(io.as_ref(), "read_bytes:"),
            written_bytes: counter(io.as_ref(), "wchar:"),
            api_wakeups: [counter(api_status.as_ref(), "voluntary_ctxt_switches:"); 2],
            io,
            api_status,
        }
    }

    /// Call it after each scan, with the size of the pages that were new in it.
    pub fn may_have_read(&mut self, new_bytes: u64) -> bool {
        // The files are looked at first. A snapshot that has closed them by then is in the counters.
        let is_under_way = new_bytes > 0 && self.has_snapshot_open();
        let written_bytes = counter(self.io.as_ref(), "wchar:");
        let written = written_bytes.saturating_sub(self.written_bytes);
        let wakeups = counter(self.api_status.as_ref(), "voluntary_ctxt_switches:");
        let was_asked = wakeups != self.api_wakeups[0];
        (self.written_bytes, self.api_wakeups) = (written_bytes, [self.api_wakeups[1], wakeups]);
        is_under_way || was_asked && new_bytes >= Self::LEAST_BYTES && written >= new_bytes / 2
    }

    /// What the process has fetched from storage since the start.
    pub fn read_bytes(&self) -> u64 {
        counter(self.io.as_ref(), "read_bytes:").saturating_sub(self.first_read_bytes)
    }

    /// Of the files that Firecracker opens, only a snapshot's are `O_WRONLY` without `O_NONBLOCK`.
    fn has_snapshot_open(&self) -> bool {
        let wanted = libc::O_WRONLY | libc::O_CLOEXEC;
        procfs::descriptors(self.pid).unwrap_or_default().iter().any(|descriptor| {
            descriptor.link.metadata().is_ok_and(|metadata| metadata.is_file())
                && descriptor.flags().is_some_and(|it| it & (wanted | libc::O_NONBLOCK) == wanted)
        })
    }
}

/// A field of an open file in `/proc`; 0 if the kernel does not tell.
fn counter(file: Option<&File>, key: &str) -> u64 {
    let mut text = [0; 8192];
    let length = file.and_then(|file| file.read_at(&mut text, 0).ok()).unwrap_or(0);
    procfs::field(&String::from_utf8_lossy(&text[..length]), key).unwrap_or(0)
}

/// A thread blocks every signal while it makes another one, so that is waited out.
fn harmless_signal(pid: u32, tid: u32) -> io::Result<i32> {
    for _ in 0..1000 {
        let status = std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/status"))?;
        let blocked = status.lines().find_map(|line| line.strip_prefix("SigBlk:"));
        let blocked = blocked.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        let is_open = |signal: &i32| blocked.is_some_and(|mask| mask & 1 << (signal - 1) == 0);
        if let Some(signal) = [libc::SIGURG, libc::SIGWINCH].into_iter().find(is_open) {
            return Ok(signal);
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    Err(io::Error::other("it blocks the signals that would end the tracing"))
}

impl Drop for Monitor {
    fn drop(&mut self) {
        // A thread that cannot be detached is running, or has been killed since it stopped.
        while ptrace::detach(self.tid).is_err()
            && ptrace::interrupt(self.tid).is_ok()
            && ptrace::wait(self.tid).is_ok_and(|stop| stop != Stop::Ended)
        {}
    }
}

impl Drop for Waker {
    fn drop(&mut self) {
        ptrace::signal_thread(self.pid, self.tid, self.signal).or_log("stop monitoring a VMM");
    }
}
