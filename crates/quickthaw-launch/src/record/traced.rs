//! The recorder for ordinary users: ptrace for lookups and reads, page tables for mapped files.

use std::collections::{HashMap, HashSet};
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::lookup::LookupKind;
use quickthaw_sys::ptrace::{self, Stop, Tid, Until};
use quickthaw_sys::{OrLog, procfs};

use super::calls::{Effect, PATH_CALLS, PathCall};
use super::log::Log;
use super::mappings;
use super::recorder::{Ending, Recorder, Recording, TICK};
use crate::files::{is_worth_recording, with_interpreters};

/// Tracees wait while page tables are scanned, so scans get at most one part in this many.
const SCAN_SHARE: u32 = 8;

type Arguments = [u64; 6];

pub struct Traced {
    first: Tid,
    log: Log<PathBuf>,
    started: Instant,
    /// The read that each known thread is inside, if any.
    threads: HashMap<Tid, Option<Read>>,
    /// Those whose mappings are scanned. Empty while the first process is still Quickthaw.
    processes: HashSet<Tid>,
    next_scan: Instant,
}

/// What to do with a stopped tracee.
enum Verdict {
    Resume,
    /// It must not be traced any further.
    Detach,
    EndRecording,
}

impl Traced {
    pub fn start(first: Tid) -> io::Result<Self> {
        let descendants =
            libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK | libc::PTRACE_O_TRACECLONE;
        ptrace::seize(first, descendants | libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACEEXIT)?;
        // Only a stopped tracee can be told to stop at system calls.
        ptrace::interrupt(first)?;
        let started = Instant::now();
        Ok(Self {
            first,
            log: Log::new(),
            started,
            threads: HashMap::from([(first, None)]),
            processes: HashSet::new(),
            next_scan: started,
        })
    }

    fn observe(&mut self, tid: Tid, stop: Stop) -> Verdict {
        if !self.threads.contains_key(&tid) && number_in(tid, "status", "Tgid:") == to_u64(tid) {
            self.processes.insert(tid);
        }
        match (stop, self.threads.insert(tid, None).flatten()) {
            (Stop::Entering { number, arguments }, _) => return self.enter(tid, number, arguments),
            (Stop::Returning { result: length @ 1.. }, Some(read)) => {
                if let Some((path, pages)) = read.locate(tid, length.unsigned_abs()) {
                    self.log.touch(&*path, pages, self.started.elapsed());
                }
            }
            (Stop::Exiting, _) if self.processes.contains(&tid) => self.scan(tid),
            (Stop::Executed, _) => _ = self.processes.insert(tid),
            (Stop::Ended, _) => self.forget(tid),
            _ => {}
        }
        Verdict::Resume
    }

    fn enter(&mut self, tid: Tid, number: i64, arguments: Arguments) -> Verdict {
        let untraced = u64::from(libc::CLONE_UNTRACED.unsigned_abs());
        match number {
            // A process has one tracer at most, so a debugger or leak checker takes over from us.
            libc::SYS_ptrace => return Verdict::EndRecording,
            libc::SYS_clone if arguments[0] & untraced != 0 => return Verdict::EndRecording,
            libc::SYS_munmap if mappings::may_hold_file_pages(tid, arguments[0], arguments[1]) => {
                self.scan(tid);
            }
            libc::SYS_exit_group => self.scan(tid),
            _ => _ = self.threads.insert(tid, Read::of(number, arguments)),
        }
        let Some(call) = PATH_CALLS.iter().find(|call| call.number == number) else {
            return Verdict::Resume;
        };
        let Some(path) = path_in(tid, call, arguments) else { return Verdict::Resume };
        let at = self.started.elapsed();
        if call.effect == Effect::Executes {
            self.scan(tid);
            let executables = self.log.execute(&path, at);
            if executables.iter().any(|path| grants_privilege(path)) {
                return Verdict::Detach;
            }
            // The kernel reads their heads now. A scan would find them only after the libraries.
            for path in executables.iter().filter_map(|path| path.canonicalize().ok()) {
                self.log.touch(&*path, PageRange::single(0), at);
            }
        } else {
            let flags = call.flags.map_or(0, |index| arguments[usize::from(index)]);
            let follows = flags & u64::from(libc::AT_SYMLINK_NOFOLLOW.unsigned_abs()) == 0;
            self.log.look_up(&path, if follows { call.kind } else { LookupKind::Link }, at);
        }
        Verdict::Resume
    }

    fn scan(&mut self, tid: Tid) {
        let at = self.started.elapsed();
        if !self.processes.is_empty() {
            mappings::scan(tid, |path, pages| self.log.touch(path, pages, at));
        }
    }

    fn scan_all(&mut self) {
        let began = Instant::now();
        self.processes.clone().into_iter().for_each(|pid| self.scan(pid));
        self.next_scan = began + began.elapsed() * SCAN_SHARE;
    }

    fn forget(&mut self, tid: Tid) {
        self.threads.remove(&tid);
        self.processes.remove(&tid);
    }
}

impl Recorder for Traced {
    fn advance(&mut self) -> Option<Ending> {
        let deadline = Instant::now() + TICK;
        while let Some(timeout) = deadline.checked_duration_since(Instant::now()) {
            let Some((tid, stop)) = ptrace::next_stop(timeout) else { continue };
            let verdict = self.observe(tid, stop);
            if tid == self.first && stop.is_last_of(tid) {
                return Some(Ending::Exited);
            }
            match verdict {
                Verdict::Resume => ptrace::resume(tid, stop, Until::SystemCall),
                Verdict::Detach => {
                    tracing::debug!(tid, "a privileged program is let go, and not recorded");
                    ptrace::detach(tid).or_log("let it go");
                    self.forget(tid);
                }
                Verdict::EndRecording => return Some(Ending::OtherTracer),
            }
        }
        if Instant::now() >= self.next_scan {
            self.scan_all();
        }
        None
    }

    fn progress(&self) -> usize {
        self.log.touches()
    }

    fn finish(mut self: Box<Self>) -> Option<Recording> {
        self.scan_all();
        Some(Recording { profile: self.log.into_profile("ptrace", Some), lost_events: 0 })
    }
}

/// A system call that reads from a descriptor.
#[derive(Clone, Copy)]
struct Read {
    descriptor: u64,
    offset: Offset,
}

#[derive(Clone, Copy)]
enum Offset {
    OfDescriptor,
    Given(u64),
    /// In the tracee's memory, where the call advances it.
    Behind(u64),
}

impl Read {
    fn of(number: i64, [a, b, c, d, ..]: Arguments) -> Option<Self> {
        let behind = |at| if at == 0 { Offset::OfDescriptor } else { Offset::Behind(at) };
        let (descriptor, offset) = match number {
            libc::SYS_read | libc::SYS_readv => (a, Offset::OfDescriptor),
            libc::SYS_preadv2 if d == u64::MAX => (a, Offset::OfDescriptor),
            libc::SYS_pread64 | libc::SYS_preadv | libc::SYS_preadv2 => (a, Offset::Given(d)),
            libc::SYS_sendfile => (b, behind(c)),
            libc::SYS_copy_file_range | libc::SYS_splice => (a, behind(b)),
            _ => return None,
        };
        Some(Self { descriptor: descriptor & 0xffff_ffff, offset })
    }

    /// Where the `length` bytes that it has just returned came from.
    fn locate(self, tid: Tid, length: u64) -> Option<(PathBuf, PageRange)> {
        let Self { descriptor, offset } = self;
        let path = fs::read_link(format!("/proc/{tid}/fd/{descriptor}")).ok();
        let path = path.filter(|path| is_worth_recording(path))?;
        let end = match offset {
            Offset::Given(start) => start.checked_add(length)?,
            Offset::OfDescriptor => number_in(tid, &format!("fdinfo/{descriptor}"), "pos:")?,
            Offset::Behind(address) => u64::from_ne_bytes(
                *ptrace::read_memory(tid, address, &mut [0; 8]).ok()?.first_chunk()?,
            ),
        };
        Some((path, PageRange::covering(end.checked_sub(length)?, length)))
    }
}

fn to_u64(tid: Tid) -> Option<u64> {
    tid.try_into().ok()
}

fn number_in(tid: Tid, file: &str, key: &str) -> Option<u64> {
    procfs::field(&String::from_utf8_lossy(&fs::read(format!("/proc/{tid}/{file}")).ok()?), key)
}

/// The absolute path that a call is about.
fn path_in(tid: Tid, call: &PathCall, arguments: Arguments) -> Option<PathBuf> {
    let argument = |index: u8| arguments[usize::from(index)];
    let directory = || {
        // A descriptor is a C int, whatever the register's upper half holds.
        let descriptor = call.directory.and_then(|n| u32::try_from(argument(n) & 0xffff_ffff).ok());
        match descriptor.map(u32::cast_signed) {
            None | Some(libc::AT_FDCWD) => fs::read_link(format!("/proc/{tid}/cwd")).ok(),
            Some(descriptor) => fs::read_link(format!("/proc/{tid}/fd/{descriptor}")).ok(),
        }
    };
    let Some(index) = call.path else { return directory() };
    let mut buffer = [0; 4096];
    let string =
        CStr::from_bytes_until_nul(ptrace::read_memory(tid, argument(index), &mut buffer).ok()?);
    match string.ok()?.to_bytes() {
        [] if call.effect == Effect::Executes => directory(),
        [] => None,
        absolute @ [b'/', ..] => Some(OsStr::from_bytes(absolute).into()),
        relative => Some(directory()?.join(OsStr::from_bytes(relative))),
    }
}

/// Whether the call that `tid` enters runs a setuid or setcap program.
pub fn runs_privileged_program(tid: Tid, number: i64, arguments: Arguments) -> bool {
    let call = PATH_CALLS.iter().find(|c| c.number == number && c.effect == Effect::Executes);
    let path = call.and_then(|call| path_in(tid, call, arguments));
    path.is_some_and(|path| with_interpreters(&path).any(|path| grants_privilege(&path)))
}

/// Under an ordinary user's tracer, the kernel would withhold the privilege.
fn grants_privilege(executable: &Path) -> bool {
    executable.metadata().is_ok_and(|status| status.mode() & (libc::S_ISUID | libc::S_ISGID) != 0)
        || rustix::fs::getxattr(executable, "security.capability", &mut [0u8; 0]).is_ok()
}
