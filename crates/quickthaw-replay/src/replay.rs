//! Carrying a plan out beside its program.
//!
//! One set of threads repeats the lookups. They never wait for data, which keeps them ahead of the
//! other set, which reads the pages. The calling thread only directs: it adds threads, and gives up
//! when the program ends, whatever a thread may be stuck on.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem::take;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use core::time::Duration;

use once_cell::race::OnceBox;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fd::OwnedFd;
use rustix::fs;
use rustix::process::{Pid, Resource, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

use crate::budget::memory_budget;
use crate::depth::Depth;
use crate::files::{self, Opened, Opener, is_cached, lookup_is_cold, now};
use crate::moves::Moves;
use crate::plan::{DOUBTFUL_WEIGHT, Method, Plan, Read};
use crate::steps::{self, STEP_PAGES, Step};
use crate::window::Window;
use crate::{PAGE_BYTES, device, misses};

/// How many pages or paths are probed to tell a warm launch from a cold one.
const PROBES: usize = 32;
/// Of each set.
const FIRST_THREADS: usize = 4;
const MAX_THREADS: usize = 64;
const MAX_DESCRIPTORS: u16 = 511;
/// A generous guess at the memory that one lookup pins.
const BYTES_PER_LOOKUP: u64 = 4096;
/// So much may be loaded while the memory budget is still being read.
const FIRST_BUDGET: u64 = 4 << 20;
const FIRST_TICK: Duration = Duration::from_micros(200);
const LONGEST_TICK: Duration = Duration::from_millis(4);

/// Starts a thread that nobody joins. Returns whether it could.
pub type Spawn = fn(Box<dyn FnOnce() + Send>) -> bool;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Everything side by side.
    OfNeed,
    /// The lookups, and then the reads strictly one after the other.
    Strict,
}

/// Why a profile may no longer fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    Files,
    /// The program has read much that the profile lacks.
    Job,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub was_warm: bool,
    pub bytes: u64,
    pub lookup_threads: usize,
    pub read_threads: usize,
    pub is_complete: bool,
}

/// Steps that a set of threads takes in order.
#[derive(Debug, Default)]
struct Queue {
    length: usize,
    next: AtomicUsize,
    started: AtomicUsize,
    running: AtomicUsize,
}

impl Queue {
    fn take(&self) -> Option<usize> {
        Some(self.next.fetch_add(1, Relaxed)).filter(|&index| index < self.length)
    }

    fn close(&self) {
        self.next.fetch_max(self.length, Relaxed);
    }
}

#[derive(Debug)]
pub struct Replay {
    plan: Plan<'static>,
    moves: Moves<'static>,
    program: (Pid, OwnedFd),
    opener: Opener,
    spawn: Spawn,
    devices: Queue,
    lookups: Queue,
    reads: Queue,
    steps: Vec<Step>,
    window: Window,
    kept_open: Vec<OnceBox<Opened>>,
    spare_descriptors: AtomicUsize,
    most_threads: usize,
    budget: AtomicU64,
    knows_budget: AtomicBool,
    loaded: AtomicU64,
}

impl Replay {
    /// `program` comes with its pidfd. The result lasts as long as the process, as a stuck thread may.
    ///
    /// Call it before there are other threads. Once there are, the kernel stalls all of them for an
    /// RCU grace period each time that the descriptor table grows.
    pub fn new(
        plan: Plan<'static>,
        moves: Moves<'static>,
        program: (Pid, OwnedFd),
        spawn: Spawn,
    ) -> Option<&'static Self> {
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        _ = setrlimit(Resource::Nofile, limit);
        let limit = limit.maximum.and_then(|limit| u16::try_from(limit - 1).ok());
        let descriptors = limit.unwrap_or(MAX_DESCRIPTORS).min(MAX_DESCRIPTORS);
        _ = rustix::io::fcntl_dupfd_cloexec(&program.1, descriptors.into());
        // A recorder may need some. A reader holds two at most, and a thread for lookups one.
        let share = usize::from(descriptors.saturating_sub(40)) / 6;
        let steps = steps::of(&plan.reads);
        Some(Box::leak(Box::new(Self {
            opener: Opener::new()?,
            devices: Queue { length: plan.devices.len(), ..Queue::default() },
            lookups: Queue { length: plan.lookups.len(), ..Queue::default() },
            reads: Queue { length: steps.len(), ..Queue::default() },
            steps,
            window: Window::new((plan.bytes_in_flight / PAGE_BYTES).try_into().unwrap_or(u32::MAX)),
            kept_open: plan.files.iter().map(|_| OnceBox::new()).collect(),
            spare_descriptors: AtomicUsize::new(3 * share),
            most_threads: share.clamp(1, MAX_THREADS),
            budget: AtomicU64::new(FIRST_BUDGET),
            knows_budget: AtomicBool::new(false),
            loaded: AtomicU64::new(0),
            plan,
            moves,
            program,
            spawn,
        })))
    }

    /// Returns when all is loaded, or the program has ended.
    pub fn run(&'static self, order: Order) -> Summary {
        let was_warm = self.pages_are_warm();
        if was_warm && order == Order::OfNeed && self.lookups_are_warm() {
            return Summary { was_warm, is_complete: true, ..Summary::default() };
        }
        if was_warm {
            self.reads.close();
        }
        if !self.plan.devices.is_empty() && !self.lookups_are_warm() {
            self.staff(&self.devices, 1, Self::read_metadata);
        }
        let is_complete = match order {
            Order::OfNeed => self.direct(self.most_threads),
            Order::Strict => self.direct(0) && self.direct(1),
        };
        [&self.lookups, &self.reads].into_iter().for_each(Queue::close);
        Summary {
            was_warm,
            bytes: self.loaded.load(Relaxed),
            lookup_threads: self.lookups.started.load(Relaxed),
            read_threads: self.reads.started.load(Relaxed),
            is_complete,
        }
    }

    /// Call it after [`Self::run`]. It returns when the program's launch is over, at the latest.
    pub fn doubt(&self) -> Option<Doubt> {
        if clock_gettime(ClockId::Realtime).tv_sec.unsigned_abs() < self.plan.trusted_until {
            return None;
        }
        let missed = || misses::of_tree(self.program.0.as_raw_pid());
        let tolerated = missed().saturating_add(self.plan.tolerated_bytes);
        let began = now();
        let mut pause = Duration::from_millis(2);
        let mut has_strayed = false;
        while !has_strayed
            && now() - began
                < Duration::from_millis(self.plan.watch_ms).min(Duration::from_secs(60))
            && !self.program_ends_within(pause)
        {
            has_strayed = missed() > tolerated;
            pause += pause / 4;
        }
        if has_strayed { Some(Doubt::Job) } else { self.files_differ().then_some(Doubt::Files) }
    }

    fn files_differ(&self) -> bool {
        let buffer = &mut Vec::new();
        let changed = self.plan.files.iter().filter(|file| {
            let status = self.moves.find(file.path, buffer, |path| fs::stat(path).ok());
            status.is_none_or(|status| {
                let modified = status.st_mtime.cast_unsigned().wrapping_mul(1_000_000_000);
                status.st_size.unsigned_abs() != file.size
                    || modified.wrapping_add(status.st_mtime_nsec) != file.modified_ns
            })
        });
        changed.map(|file| u64::from(file.weight)).sum::<u64>() >= DOUBTFUL_WEIGHT.into()
    }

    /// Returns whether all threads have finished.
    fn direct(&'static self, most_readers: usize) -> bool {
        let mut readers = Depth::new(FIRST_THREADS, most_readers, now());
        let mut resolvers = Depth::new(FIRST_THREADS, self.most_threads, now());
        let mut tick = FIRST_TICK;
        let mut wanted = [most_readers, self.most_threads].map(|most| most.min(FIRST_THREADS));
        loop {
            self.staff(&self.reads, wanted[0], Self::read);
            self.staff(&self.lookups, wanted[1], Self::look_up);
            if !self.knows_budget.load(Relaxed) {
                self.budget.store(memory_budget(), Relaxed);
                self.knows_budget.store(true, Relaxed);
            }
            if self.reads.running.load(Relaxed) + self.lookups.running.load(Relaxed) == 0 {
                return true;
            }
            if self.program_ends_within(tick) {
                return false;
            }
            tick = (tick + tick / 8).min(LONGEST_TICK);
            if !self.window.is_full() {
                wanted[0] = readers.threads(now(), self.reads.next.load(Relaxed));
            }
            wanted[1] = resolvers.threads(now(), self.lookups.next.load(Relaxed));
        }
    }

    fn staff(&'static self, queue: &'static Queue, threads: usize, work: fn(&Self)) {
        while queue.started.load(Relaxed) < threads && queue.next.load(Relaxed) < queue.length {
            queue.started.fetch_add(1, Relaxed);
            queue.running.fetch_add(1, Relaxed);
            let thread = move || {
                work(self);
                queue.running.fetch_sub(1, Relaxed);
            };
            if !(self.spawn)(Box::new(thread)) {
                queue.running.fetch_sub(1, Relaxed);
            }
        }
    }

    fn read_metadata(&self) {
        while let Some(index) = self.devices.take() {
            device::start_reading_blocks(&self.plan.devices[index], &self.opener);
        }
    }

    fn look_up(&self) {
        let buffer = &mut Vec::new();
        while let Some(index) = self.lookups.take()
            && self.allows(index as u64 * BYTES_PER_LOOKUP)
        {
            let lookup = self.plan.lookups[index];
            self.moves.find(lookup.path, buffer, |path| files::look_up(path, lookup.kind).ok());
        }
    }

    fn read(&self) {
        let buffer = &mut Vec::new();
        // Pages that this thread has asked for, and not reported to the window.
        let mut unreported = 0;
        while let Some(index) = self.reads.take() {
            let step = &self.steps[index];
            let reads = &self.plan.reads[step.reads.clone()];
            if !self.allows(u64::from(step.earlier + step.pages) * PAGE_BYTES) {
                self.reads.close();
                break;
            }
            if reads[0].method == Method::Filler {
                // For this thread only, which will meet nothing but filler from here on.
                _ = rustix::process::setpriority_process(None, 19);
            }
            let has_arrived = self.with_file(reads[0].file as usize, buffer, |opened| {
                if !self.window.admits(step.earlier) {
                    self.window.report(take(&mut unreported));
                    self.window.wait_for_turn(step.earlier);
                }
                self.loaded.fetch_add(u64::from(step.pages) * PAGE_BYTES, Relaxed);
                if steps::load(opened, reads) || reads[0].method == Method::Filler {
                    return true;
                }
                // Small files share one wait.
                let is_due = unreported + step.pages >= STEP_PAGES;
                if is_due {
                    files::wait_for(&opened.file, reads[reads.len() - 1].pages.start.into());
                }
                is_due
            });
            unreported += step.pages;
            if has_arrived.unwrap_or(true) {
                self.window.report(take(&mut unreported));
            }
        }
        self.window.report(unreported);
    }

    fn allows(&self, bytes: u64) -> bool {
        while bytes > FIRST_BUDGET && !self.knows_budget.load(Relaxed) {
            rustix::thread::sched_yield();
        }
        bytes <= self.budget.load(Relaxed)
    }

    fn with_file<T>(
        &self,
        number: usize,
        buffer: &mut Vec<u8>,
        work: impl FnOnce(&Opened) -> T,
    ) -> Option<T> {
        if let Some(opened) = self.kept_open[number].get() {
            return Some(work(opened));
        }
        let record = &self.plan.files[number];
        let opened = self.moves.find(record.path, buffer, |path| self.opener.stored(path))?;
        let take_one = |spare: usize| spare.checked_sub(1);
        if record.is_revisited
            && self.spare_descriptors.try_update(Relaxed, Relaxed, take_one).is_ok()
        {
            return Some(work(self.kept_open[number].get_or_init(|| Box::new(opened))));
        }
        Some(work(&opened))
    }

    /// Probes pages spread over the launch, from its end, which the program has not reached yet.
    fn pages_are_warm(&self) -> bool {
        let reads = || self.plan.reads.iter().rev().filter(|read| read.method == Method::Pages);
        let count_stride = reads().count() / PROBES + 1;
        let byte_stride = reads().map(Read::bytes).sum::<u64>() / PROBES as u64 + PAGE_BYTES;
        let mut bytes = 0;
        // Both by count and by size, so that neither many small files nor one large one hides.
        let probed = reads().enumerate().filter(|(index, read)| {
            let before = bytes / byte_stride;
            bytes += read.bytes();
            index % count_stride == 0 || bytes / byte_stride != before
        });
        // A fast disk can deliver a missing page before its probe returns, so count the reads too.
        let mut read_before = None;
        let buffer = &mut Vec::new();
        for (_, read) in probed {
            let is_warm =
                self.moves.find(self.plan.files[read.file as usize].path, buffer, |path| {
                    if lookup_is_cold(path) {
                        return Some(false);
                    }
                    read_before.get_or_insert_with(|| misses::read_bytes("self"));
                    Some(is_cached(self.opener.stored(path)?.file, u64::from(read.pages.end - 1)))
                });
            if is_warm == Some(false) {
                return false;
            }
        }
        read_before.is_none_or(|before| before == misses::read_bytes("self"))
    }

    /// Dentries and inodes are reclaimed apart from pages, so they may be cold on their own.
    fn lookups_are_warm(&self) -> bool {
        let buffer = &mut Vec::new();
        let lookups = &self.plan.lookups;
        lookups.iter().rev().step_by(lookups.len() / PROBES + 1).all(|lookup| {
            self.moves.find(lookup.path, buffer, |path| Some(lookup_is_cold(path))) == Some(false)
        })
    }

    fn program_ends_within(&self, time: Duration) -> bool {
        let watched = &mut [PollFd::new(&self.program.1, PollFlags::IN)];
        poll(watched, time.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }
}
