//! The recorder for privileged users: reads the events of `launch.bpf.c`.
//!
//! The kernel reports pages by inode. As in FAST, inodes get their paths from a partial map that
//! holds only the files which this launch opened.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::lookup::{LookupKind, MAX_LOOKUPS};
use quickthaw_prefetch::record::tracer::{Collector, Tracer, words};
use quickthaw_sys::ptrace::{self, Stop, Tid, Until};
use quickthaw_sys::{OrLog, capabilities};
use rustix::thread::CapabilitySet;

use super::calls::{Effect, PATH_CALLS, PathCall};
use super::log::Log;
use super::recorder::{Ending, Recorder, Recording, TICK};
use super::traced::runs_privileged_program;

/// Reports what a process tree uses, cached or not.
static PROGRAM: &[u8] = aya::include_bytes_aligned!("../../bpf/launch.bpf.o");

// These mirror `enum kind` and `struct header` in the BPF program.
const TOUCH: u8 = 0;
const NAME: u8 = 1;
const EXECUTABLE: u8 = 2;
const RESOLVE: u8 = 3;
const LINK: u8 = 4;
const LIST: u8 = 5;
const HEADER_BYTES: usize = 64;

pub struct Ebpf {
    collector: Collector<Events>,
    progress: Arc<AtomicUsize>,
    /// How far the main thread runs, if it is traced to hold its exit.
    until: Until,
}

impl Ebpf {
    /// Records from the next `exec` of `pid` on.
    pub fn start(pid: Tid, hold_exit: bool) -> io::Result<Self> {
        let mut tracer = Tracer::attach(PROGRAM)?;
        for call in PATH_CALLS {
            let number = u32::try_from(call.number).map_err(io::Error::other)?;
            tracer.insert("calls", number, encode(call))?;
        }
        let namespace = std::fs::metadata("/proc/self/ns/pid")?;
        let first = [namespace.dev(), namespace.ino(), pid.unsigned_abs().into()];
        tracer.insert("first", 0u32, first)?;
        let progress = Arc::<AtomicUsize>::default();
        let events = Events {
            log: Log::new(),
            started: None,
            names: HashMap::new(),
            stamps: HashMap::new(),
            progress: progress.clone(),
        };
        let collector = tracer.collect(events, |events, event| _ = events.add(event))?;
        // A tracer without this capability must see each exec coming, in case it is of a setuid file.
        let is_privileged = capabilities::holds(CapabilitySet::SYS_PTRACE);
        let until = if is_privileged { Until::Signal } else { Until::SystemCall };
        if hold_exit {
            let seized = ptrace::seize(pid, libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACEEXIT);
            seized
                .and_then(|()| ptrace::interrupt(pid))
                .or_log("hold the program's exit until the profile is saved");
        }
        Ok(Self { collector, progress, until })
    }
}

impl Recorder for Ebpf {
    fn advance(&mut self) -> Option<Ending> {
        let deadline = Instant::now() + TICK;
        while let Some((tid, stop)) = ptrace::next_stop(TICK) {
            if stop.is_last_of(tid) {
                return Some(Ending::Exited);
            }
            match stop {
                Stop::Entering { number, arguments }
                    if runs_privileged_program(tid, number, arguments) =>
                {
                    ptrace::detach(tid).or_log("let a privileged program go");
                }
                _ => ptrace::resume(tid, stop, self.until),
            }
            if Instant::now() > deadline {
                break;
            }
        }
        None
    }

    fn progress(&self) -> usize {
        self.progress.load(Relaxed)
    }

    fn finish(self: Box<Self>) -> Option<Recording> {
        let (Events { log, names, stamps, .. }, lost_events) =
            self.collector.finish().or_log("collect the eBPF events")?;
        let path_of =
            |inode| match_keys(inode, *stamps.get(&inode)?).iter().find_map(|key| names.get(key));
        let profile = log.into_profile("ebpf", |inode| path_of(inode).cloned());
        Some(Recording { profile, lost_events })
    }
}

/// `struct call` in the BPF program.
fn encode(call: &PathCall) -> [u8; 8] {
    let kind = match call.kind {
        LookupKind::Resolve => RESOLVE,
        LookupKind::Link => LINK,
        LookupKind::List => LIST,
    };
    let moment = match call.effect {
        Effect::Asks => 0,
        Effect::Opens => 1,
        Effect::Executes => 2,
    };
    let [directory, path, flags] = [call.directory, call.path, call.flags].map(|n| n.unwrap_or(!0));
    let [low, high, ..] = libc::AT_SYMLINK_NOFOLLOW.to_le_bytes();
    [kind, moment, directory, path, flags, 0, low, high]
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Inode {
    address: u64,
    number: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct SizeAndTime {
    size: u64,
    modified_ns: u64,
}

/// Ways to recognize a file, from the surest down.
#[derive(PartialEq, Eq, Hash)]
enum MatchKey {
    /// Tells even btrfs snapshots apart, whose files agree in all else.
    Inode(Inode),
    /// On overlayfs, pages belong to an inode beneath the one that was opened.
    Number(u64, SizeAndTime),
    /// A file that overlayfs copied up has another number beneath, too.
    SizeAndTime(SizeAndTime),
}

fn match_keys(inode: Inode, stamp: SizeAndTime) -> [MatchKey; 3] {
    [
        MatchKey::Inode(inode),
        MatchKey::Number(inode.number & 0xffff_ffff, stamp),
        MatchKey::SizeAndTime(stamp),
    ]
}

struct Events {
    log: Log<Inode>,
    started: Option<u64>,
    names: HashMap<MatchKey, PathBuf>,
    /// Of each touched file, when it was first touched.
    stamps: HashMap<Inode, SizeAndTime>,
    progress: Arc<AtomicUsize>,
}

impl Events {
    fn add(&mut self, event: &[u8]) -> Option<()> {
        let [time_ns, kind, address, number, size, modified_ns, start, end] = words(event)?;
        let at = Duration::from_nanos(time_ns.saturating_sub(*self.started.get_or_insert(time_ns)));
        let inode = Inode { address, number };
        let stamp = SizeAndTime { size, modified_ns };
        let path = || join(event.get(HEADER_BYTES..)?, start.try_into().ok()?);
        match kind.try_into().ok()? {
            TOUCH if self.stamps.len() < MAX_LOOKUPS => {
                self.stamps.entry(inode).or_insert(stamp);
                let pages = PageRange::new(start, end).overlap(PageRange::covering(0, size));
                self.log.touch(&inode, pages, at);
                self.progress.store(self.log.touches(), Relaxed);
            }
            NAME => self.name(inode, stamp, path()?),
            EXECUTABLE => {
                self.name(inode, stamp, path()?);
                for loader in self.log.execute(&path()?, at).into_iter().skip(1) {
                    self.name_unopened(loader.canonicalize().ok()?);
                }
            }
            RESOLVE => self.log.look_up(&path()?, LookupKind::Resolve, at),
            LINK => self.log.look_up(&path()?, LookupKind::Link, at),
            LIST => self.log.look_up(&path()?, LookupKind::List, at),
            _ => {}
        }
        Some(())
    }

    fn name(&mut self, inode: Inode, stamp: SizeAndTime, path: PathBuf) {
        if self.names.len() < 3 * MAX_LOOKUPS {
            self.names.extend(match_keys(inode, stamp).map(|key| (key, path.clone())));
        }
    }

    /// Names a file that the kernel opened by itself.
    fn name_unopened(&mut self, path: PathBuf) {
        let Ok(status) = path.metadata() else { return };
        let modified_ns = status.mtime().wrapping_mul(1_000_000_000) + status.mtime_nsec();
        let stamp = SizeAndTime { size: status.len(), modified_ns: modified_ns.cast_unsigned() };
        self.name(Inode { address: 0, number: status.ino() }, stamp, path);
    }
}

/// Makes one path of the names up to the root in `text[..split]`, and the string after them.
fn join(text: &[u8], split: usize) -> Option<PathBuf> {
    let (upwards, string) = text.split_at_checked(split)?;
    let names = upwards.rsplit(|&byte| byte == 0).chain(string.strip_suffix(b"\0"));
    let mut path = PathBuf::from("/");
    path.extend(names.filter(|name| !name.is_empty()).map(OsStr::from_bytes));
    Some(path)
}
