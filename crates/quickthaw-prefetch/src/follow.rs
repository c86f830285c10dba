//! Readahead that follows a process's misses.
//!
//! With the kernel's readahead off, a page outside the plan costs one small read, which is right
//! while misses are rare. When the profile turns out to be wrong, the follower notices and reads
//! growing windows around the misses. The process never waits for it.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_sys::{Ticker, procfs};

use crate::cache::Residency;
use crate::disk::Disk;
use crate::loader::{Loader, Pace, Source};
use crate::plan::{Method, Plan, Shape};
use crate::{FileId, PAGE_SIZE, PageRange, PageSet, tuning};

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
            unread: target.unplanned.clone(),
            residency: Residency::of(&target.file)?,
            source: Arc::new(Source::new(target.file.try_clone()?)?),
            read_bytes: procfs::read_bytes(target.pid),
            is_following: false,
            period: *tuning::FOLLOW_PERIOD.start(),
            loaders: Vec::new(),
            target,
        };
        // In a burst, other processes use the time that one stalls for, and polling only slows them.
        let cores = rustix::thread::sched_getaffinity(None)?.count().max(1);
        let crowding =
            move || (procfs::runnable_threads() / cores).clamp(1, tuning::FOLLOW_MAX_SLOWDOWN);
        let tick = move |state: &mut State| Some(state.tick()? * crowding());
        Ok(Self { _ticker: Ticker::start("follower", state, tick)? })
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
    unread: PageSet,
    residency: Residency,
    source: Arc<Source>,
    /// What the process had read itself when its misses were last looked for.
    read_bytes: u64,
    is_following: bool,
    period: Duration,
    loaders: Vec<Loader>,
}

impl State {
    fn tick(&mut self) -> Option<Duration> {
        let read_bytes = procfs::read_bytes(self.target.pid);
        let demanded = read_bytes.saturating_sub(self.read_bytes) / PAGE_SIZE;
        self.is_following |=
            Duration::from_micros(demanded.saturating_mul(self.target.disk.latency_us))
                >= tuning::FOLLOW_AFTER_STALLS;
        if !self.is_following {
            return Some(tuning::FOLLOW_WAITING_PERIOD);
        }
        self.read_bytes = read_bytes;
        self.period = if demanded > 0 && self.read_around_misses(demanded).ok()? {
            *tuning::FOLLOW_PERIOD.start()
        } else {
            (self.period * 2).min(*tuning::FOLLOW_PERIOD.end())
        };
        (!self.unread.is_empty() && self.target.budget > 0).then_some(self.period)
    }

    /// Returns whether any of the `demanded` pages were outside the plan.
    fn read_around_misses(&mut self, demanded: u64) -> io::Result<bool> {
        let (Target { unplanned, disk, budget, .. }, unread) = (&mut self.target, &mut self.unread);
        let mut resident = PageSet::default();
        for span in unread.bridged(64).iter() {
            self.residency.within(span)?.iter().for_each(|range| resident.insert(range));
        }
        let missed = resident.intersection(unread);
        if missed.is_empty() {
            return Ok(false);
        }
        *unread = unread.difference(&missed);
        // More new pages than reads means that other processes cached them; they show no miss.
        if missed.pages() > 4 * demanded + 64 {
            return Ok(true);
        }
        // Narrow windows first, so that the nearest pages arrive before the farthest.
        let narrow: PageSet = missed.iter().map(|range| range.widened(16)).collect();
        let ends = missed.iter().flat_map(|range| [range.start, range.end - 1]);
        let wide: PageSet = ends.map(|page| window(page, unplanned, unread, disk)).collect();
        let mut ranges = Vec::new();
        for around in [narrow, wide] {
            let wanted = around.intersection(unread);
            *unread = unread.difference(&wanted);
            ranges.extend(wanted.iter());
        }
        let nearest_first = Plan::listed(FileId::FIRST, ranges, Method::Readahead);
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

#[cfg(test)]
mod tests {
    use super::*;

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
}
