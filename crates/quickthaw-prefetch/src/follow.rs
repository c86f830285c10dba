//! Readahead that follows a process's misses.
//!
//! With the kernel's readahead off, a page outside the plan costs one small read, which is right
//! while misses are rare. When the profile turns out to be wrong, the follower notices and reads
//! growing windows around the misses. The process never waits for it.
//!
//! The kernel's readahead stays off for as long as the process lives, so the follower lasts as long.
//! Its thread polls while the process is busy with a request, and sleeps between requests.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use quickthaw_sys::limits::memory_budget;
use quickthaw_sys::procfs::{self, Usage};
use quickthaw_sys::{OrLog, lock};

use crate::disk::Disk;
use crate::loader::{Loader, Pace, Source, readahead};
use crate::plan::{Method, Plan, Shape};
use crate::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize, tuning};

const BUSY_PERIOD: Duration = *tuning::FOLLOW_PERIOD.start();
const QUIET_PERIOD: Duration = *tuning::FOLLOW_PERIOD.end();

/// The file that a follower watches.
#[derive(Debug)]
pub struct Target {
    pub source: Arc<Source>,
    /// The pages that are mapped from it with the kernel's readahead off.
    pub followed: PageSet,
    /// Those of them that no loader is bringing in.
    pub unplanned: PageSet,
    pub disk: Disk,
    /// The bytes that may be read freely. Beyond them, each look reads one window at most.
    pub budget: u64,
}

/// Stops when dropped.
#[derive(Debug)]
pub struct Follower {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Debug, Default)]
struct Shared {
    control: Mutex<Control>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct Control {
    /// The process, while it is busy with a request.
    busy: Option<u32>,
    /// Whether its first request has ended.
    is_warm: bool,
    /// Whether the thread waits without a timeout.
    is_asleep: bool,
    is_stopped: bool,
}

impl Follower {
    /// Starts the thread, asleep. All that can fail is done here, before a process relies on it.
    pub fn start(target: Target) -> io::Result<Self> {
        Self::counting_with(target, MissCounter::of)
    }

    fn counting_with(target: Target, counter: fn(u32) -> MissCounter) -> io::Result<Self> {
        if target.source.residency().is_none() {
            return Err(io::Error::other("the file's cached pages cannot be seen"));
        }
        let cores = rustix::thread::sched_getaffinity(None)?.count().max(1);
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        let work = move || {
            if let Some(pid) = theirs.sleep() {
                theirs.run(State::new(target, counter(pid)), cores);
            }
        };
        let thread = std::thread::Builder::new().name("follower".into()).spawn(work)?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Follows the misses of `pid` until [`Self::pause`]. It must be the same process each time.
    pub fn follow(&self, pid: u32) {
        let mut control = lock(&self.shared.control);
        control.busy = Some(pid);
        let must_wake = control.is_asleep;
        drop(control);
        if must_wake {
            self.shared.changed.notify_one();
        }
    }

    /// Lets the thread sleep, and tells it that no loader works for the process any more.
    pub fn pause(&self) {
        let mut control = lock(&self.shared.control);
        control.busy = None;
        control.is_warm = true;
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        lock(&self.shared.control).is_stopped = true;
        self.shared.changed.notify_one();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn run(&self, mut state: State, cores: u32) {
        let mut pause = tuning::FOLLOW_WAITING_PERIOD;
        loop {
            let waited = self
                .changed
                .wait_timeout_while(lock(&self.control), pause, |control| !control.is_stopped);
            let (control, _) = waited.unwrap_or_else(PoisonError::into_inner);
            let Control { busy, is_warm, is_stopped, .. } = *control;
            drop(control);
            if is_warm && !state.is_warm {
                state.is_warm = true;
                state.stop_following();
            }
            if busy.is_some() && !is_stopped {
                // In a burst, others use the time that one process stalls for. Polling slows them.
                let crowding = procfs::runnable_threads() / cores;
                pause = state.tick() * crowding.clamp(1, tuning::FOLLOW_MAX_SLOWDOWN);
                continue;
            }
            state.stop_following();
            state.loaders.clear();
            if self.sleep().is_none() {
                return;
            }
            // Misses cannot have cost enough any sooner, so a short request is never looked at.
            pause = QUIET_PERIOD;
        }
    }

    /// Returns the process once it is busy, or `None` once the follower is dropped.
    fn sleep(&self) -> Option<u32> {
        let mut control = lock(&self.control);
        control.is_asleep = true;
        let is_idle = |control: &mut Control| control.busy.is_none() && !control.is_stopped;
        control = self.changed.wait_while(control, is_idle).unwrap_or_else(PoisonError::into_inner);
        control.is_asleep = false;
        control.busy.filter(|_| !control.is_stopped)
    }
}

/// Tells how many pages a process has waited for the disk for.
#[derive(Clone, Copy, Debug)]
enum MissCounter {
    ReadBytes(u32),
    /// For a kernel without I/O accounting, or a process whose I/O is not shown to this user.
    MajorFaults(u32),
}

impl MissCounter {
    fn of(pid: u32) -> Self {
        match std::fs::read(format!("/proc/{pid}/io")).or_log("count misses by the bytes read") {
            Some(_) => Self::ReadBytes(pid),
            None => Self::MajorFaults(pid),
        }
    }

    fn pages(self) -> u64 {
        match self {
            Self::ReadBytes(pid) => procfs::read_bytes(pid) / PAGE_SIZE,
            Self::MajorFaults(pid) => Usage::of(pid).map_or(0, |usage| usage.major_faults),
        }
    }
}

/// What to read around a missed `page`. Of the `unplanned` pages, `unread` are still on the disk.
///
/// At least what the disk streams during one stall. Beyond that, the widest aligned window in which
/// more has been read than is left: a scan is soon read far ahead, and a stray access is not.
fn window(page: u64, unplanned: &PageSet, unread: &PageSet, disk: &Disk) -> PageRange {
    let per_stall =
        tuning::clamp(disk.bytes_per_latency() / PAGE_SIZE, tuning::FOLLOW_LEAST_WINDOW_PAGES)
            .next_power_of_two();
    let least = PageRange::single(page).widened(per_stall);
    let count = |set: &PageSet, pages| set.within(pages).map(PageRange::len).sum::<u64>();
    let is_mostly_read = |&wide: &PageRange| {
        2 * (count(unread, wide) - count(unread, least)) < count(unplanned, wide)
    };
    let widths = (per_stall.ilog2()..=tuning::FOLLOW_MAX_WINDOW_PAGES.ilog2()).rev();
    widths.map(|log| least.widened(1 << log)).find(is_mostly_read).unwrap_or(least)
}

#[derive(Debug)]
struct State {
    target: Target,
    counter: MissCounter,
    /// The counter's value when misses were last looked for.
    counted: u64,
    /// The unplanned pages that are still on the disk.
    unread: PageSet,
    is_warm: bool,
    is_following: bool,
    period: Duration,
    /// What was read since following last began.
    read_bytes: u64,
    loaders: Vec<Loader>,
}

impl State {
    fn new(target: Target, counter: MissCounter) -> Self {
        Self {
            unread: target.unplanned.clone(),
            target,
            counter,
            counted: counter.pages(),
            is_warm: false,
            is_following: false,
            period: BUSY_PERIOD,
            read_bytes: 0,
            loaders: Vec::new(),
        }
    }

    /// Returns the time until the next tick.
    fn tick(&mut self) -> Duration {
        let count = self.counter.pages();
        let demanded = count.saturating_sub(self.counted);
        if !self.is_following {
            let stalled =
                Duration::from_micros(demanded.saturating_mul(self.target.disk.latency_us));
            if stalled < tuning::FOLLOW_AFTER_STALLS {
                return if self.is_warm { QUIET_PERIOD } else { tuning::FOLLOW_WAITING_PERIOD };
            }
            tracing::debug!(misses = demanded, warm = self.is_warm, "following the guest's misses");
            self.is_following = true;
            self.period = BUSY_PERIOD;
            if self.is_warm {
                self.survey().or_log("see what a warm guest may still miss");
            }
        }
        self.counted = count;
        let found = demanded > 0
            && self.read_around_misses(demanded).or_log("read around misses") == Some(true);
        if self.is_warm && demanded == 0 && self.period == QUIET_PERIOD {
            self.stop_following();
        }
        self.period = if found { BUSY_PERIOD } else { (self.period * 2).min(QUIET_PERIOD) };
        self.period
    }

    fn stop_following(&mut self) {
        if std::mem::take(&mut self.is_following) {
            let bytes = std::mem::take(&mut self.read_bytes);
            tracing::debug!(bytes, "read around the guest's misses");
        }
    }

    /// Learns anew what can be missed. Since the first request, the loader may have been stopped
    /// halfway, pages may have been evicted, and the free memory has changed.
    fn survey(&mut self) -> io::Result<()> {
        self.unread = self.target.followed.difference(&self.resident(&self.target.followed)?);
        self.target.unplanned = self.target.unplanned.union(&self.unread);
        self.target.budget = memory_budget();
        Ok(())
    }

    /// Those of `pages` that are in the page cache.
    fn resident(&self, pages: &PageSet) -> io::Result<PageSet> {
        let residency = self.target.source.residency().ok_or(io::ErrorKind::PermissionDenied)?;
        let mut resident = PageSet::default();
        for span in pages.bridged(64).iter() {
            residency.within(span)?.iter().for_each(|range| resident.insert(range));
        }
        Ok(resident.intersection(pages))
    }

    /// Returns whether any of the `demanded` pages were outside the plan.
    fn read_around_misses(&mut self, demanded: u64) -> io::Result<bool> {
        let missed = self.resident(&self.unread)?;
        if missed.is_empty() {
            return Ok(false);
        }
        self.unread = self.unread.difference(&missed);
        // More new pages than reads means that other processes cached them; they show no miss.
        if missed.pages() > 4 * demanded + 64 {
            return Ok(true);
        }
        let plan = self.plan_around(&missed);
        self.unread = self.unread.difference(&plan.pages_of(FileId::FIRST));
        self.target.budget = self.target.budget.saturating_sub(plan.bytes());
        self.read_bytes += plan.bytes();
        self.load(&plan);
        Ok(true)
    }

    fn plan_around(&self, missed: &PageSet) -> Plan {
        let Target { unplanned, disk, budget, .. } = &self.target;
        let narrow: PageSet = missed.iter().map(|range| range.widened(16)).collect();
        let ends = missed.iter().flat_map(|range| [range.start, range.end - 1]);
        let wide: PageSet = ends.map(|page| window(page, unplanned, &self.unread, disk)).collect();
        // Narrow windows first, so that the nearest pages arrive before the farthest.
        let near = narrow.intersection(&self.unread);
        let far = wide.intersection(&self.unread).difference(&near);
        // The kernel's own readahead would not stop for want of memory either.
        let allowance = (*budget).max(tuning::FOLLOW_MAX_WINDOW_PAGES * PAGE_SIZE);
        Plan::listed(FileId::FIRST, near.iter().chain(far.iter()), Method::Readahead)
            .chunked(Shape::for_disk(disk).max_request)
            .within(allowance)
    }

    fn load(&mut self, plan: &Plan) {
        let Target { source, disk, .. } = &self.target;
        let mut pace = Pace::for_disk(disk);
        pace.threads = pace.threads.min(to_usize(plan.bytes() >> 21) + 1);
        self.loaders.retain(|loader| !loader.is_done());
        match Loader::start(vec![source.clone()], plan.clone(), pace).or_log("start a loader") {
            Some(loader) => self.loaders.push(loader),
            None => {
                plan.requests.iter().for_each(|request| readahead(source.file(), request.pages))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::cache;
    use crate::sys::Mapping;

    /// The misses that `pages` cause in 64 MiB, and the pages that are read for them.
    fn cost(pages: impl Iterator<Item = u64>) -> (u64, u64) {
        let unplanned = PageSet::from(PageRange::new(0, 16384));
        let (mut unread, mut misses) = (unplanned.clone(), 0);
        for page in pages {
            if unread.contains(page) {
                unread =
                    unread.difference(&window(page, &unplanned, &unread, &Disk::ASSUMED).into());
                misses += 1;
            }
        }
        (misses, unplanned.pages() - unread.pages())
    }

    #[test]
    fn a_scan_in_either_direction_is_read_ahead_and_stray_pages_are_not() {
        assert_eq!(cost(0..16384), (112, 16384));
        assert_eq!(cost((0..16384).rev()), (112, 16384));
        assert_eq!(cost((0..16384).step_by(256)), (64, 64 * 16));
    }

    /// Reads a cold file page by page with readahead off. Returns the share of pages that it missed.
    fn share_missed(budget: u64, counter: fn(u32) -> MissCounter) -> f64 {
        let beside_the_tests = std::env::current_exe().unwrap().with_file_name("");
        let file = tempfile::tempfile_in(beside_the_tests).unwrap();
        let pages = PageRange::new(0, 4096);
        file.write_all_at(&vec![7; to_usize(pages.bytes())], 0).unwrap();
        cache::evict(&file).unwrap();
        let mapping = Mapping::new(&file, pages).unwrap();
        mapping.forbid_readahead().unwrap();
        let source = Arc::new(Source::new(file).unwrap());
        let target = Target {
            source: source.clone(),
            followed: pages.into(),
            unplanned: pages.into(),
            disk: Disk::ASSUMED,
            budget,
        };
        let follower = Follower::counting_with(target, counter).unwrap();
        follower.follow(std::process::id());
        let mut misses = 0;
        for page in pages.chunks(1) {
            if source.residency().unwrap().within(page).unwrap().is_empty() {
                misses += 1;
                // As on a slow disk, so that the follower gets its turn on a crowded machine.
                std::thread::sleep(Duration::from_millis(1));
            }
            mapping.populate(page).unwrap();
        }
        f64::from(misses) / pages.len() as f64
    }

    #[test]
    fn misses_are_followed_when_the_budget_is_used_up() {
        let share = share_missed(0, MissCounter::of);
        assert!(share < 0.75, "{share}");
    }

    #[test]
    fn misses_are_followed_where_the_kernel_shows_no_io() {
        assert!(matches!(MissCounter::of(u32::MAX), MissCounter::MajorFaults(_)));
        let share = share_missed(u64::MAX, MissCounter::MajorFaults);
        assert!(share < 0.75, "{share}");
    }
}
