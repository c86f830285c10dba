//! Readahead that follows a process's misses.
//!
//! With the kernel's readahead off, a page outside the plan costs one small read, which is right
//! while misses are rare. When the profile turns out to be wrong, the follower notices and reads
//! growing windows around the misses. The process never waits for it.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::Residency;
use crate::disk::Disk;
use crate::loader::{Loader, Pace, Source};
use crate::pages::PAGES_PER_HUGE;
use crate::plan::{Method, Plan, Shape};
use crate::sys::Ticker;
use crate::{PAGE_SIZE, PageSet, procfs};

const BUSY_PERIOD: Duration = Duration::from_micros(500);
const IDLE_PERIOD: Duration = Duration::from_millis(8);

/// What a follower watches.
#[derive(Debug)]
pub struct Target {
    pub pid: u32,
    pub file: File,
    /// The pages that may be missed: mapped from `file`, and not in the plan.
    pub unplanned: PageSet,
    pub disk: Disk,
    /// The most bytes to read.
    pub budget: u64,
}

/// Stops when dropped.
#[derive(Debug)]
pub struct Follower {
    _ticker: Ticker<State>,
}

impl Follower {
    pub fn start(target: Target) -> io::Result<Self> {
        let state = State {
            residency: Residency::of(&target.file)?,
            source: Arc::new(Source::new(target.file.try_clone()?)?),
            read_bytes: procfs::read_bytes(target.pid),
            misses: 0,
            period: BUSY_PERIOD,
            loaders: Vec::new(),
            target,
        };
        Ok(Self { _ticker: Ticker::start("follower", state, State::tick)? })
    }
}

/// How many pages to read around each miss, after `misses` of them on this disk.
///
/// The window starts at what the disk streams during one stall, and grows with the evidence that
/// the profile is wrong. Beyond 2 MiB, it would only keep the disk from the next miss.
fn window(misses: u64, disk: &Disk) -> u64 {
    let per_stall = (disk.bytes_per_latency() / PAGE_SIZE).clamp(8, 256);
    per_stall.saturating_mul(1 << (misses / 24).min(9)).next_power_of_two().min(PAGES_PER_HUGE)
}

#[derive(Debug)]
struct State {
    target: Target,
    residency: Residency,
    source: Arc<Source>,
    read_bytes: u64,
    misses: u64,
    period: Duration,
    loaders: Vec<Loader>,
}

impl State {
    fn tick(&mut self) -> Option<Duration> {
        let read_bytes = procfs::read_bytes(self.target.pid);
        let demanded =
            read_bytes.saturating_sub(std::mem::replace(&mut self.read_bytes, read_bytes));
        self.period = if demanded > 0 && self.read_around_misses(demanded / PAGE_SIZE).ok()? {
            BUSY_PERIOD
        } else {
            (self.period * 2).min(IDLE_PERIOD)
        };
        (!self.target.unplanned.is_empty() && self.target.budget > 0).then_some(self.period)
    }

    /// Returns whether any of the `demanded` pages were outside the plan.
    fn read_around_misses(&mut self, demanded: u64) -> io::Result<bool> {
        let Target { unplanned, disk, budget, .. } = &mut self.target;
        let mut resident = PageSet::default();
        for span in unplanned.bridged(64).iter() {
            self.residency.within(span)?.iter().for_each(|range| resident.insert(range));
        }
        let missed = resident.intersection(unplanned);
        if missed.is_empty() {
            return Ok(false);
        }
        *unplanned = unplanned.difference(&missed);
        // More new pages than reads means that other processes cached them; they show no miss.
        if missed.pages() > 4 * demanded + 64 {
            return Ok(true);
        }
        self.misses += missed.pages();
        let window = window(self.misses, disk);
        // Narrow windows first, so that the nearest pages arrive before the farthest.
        let mut ranges = Vec::new();
        for pages in [window.min(32), window] {
            let around: PageSet = missed.iter().map(|range| range.widened(pages)).collect();
            let wanted = around.intersection(unplanned);
            *unplanned = unplanned.difference(&wanted);
            ranges.extend(wanted.iter());
        }
        let nearest_first = Plan::listed(0, ranges, Method::Readahead);
        let plan = nearest_first.chunked(Shape::for_disk(disk).max_request).within(*budget);
        *budget -= plan.bytes();
        let pace = Pace::for_disk(disk);
        let threads = pace.threads.min(crate::to_usize(plan.bytes() >> 21) + 1);
        self.loaders.retain(|loader| !loader.is_done());
        self.loaders.push(Loader::start(
            vec![self.source.clone()],
            plan,
            Pace { threads, ..pace },
        )?);
        Ok(true)
    }
}
