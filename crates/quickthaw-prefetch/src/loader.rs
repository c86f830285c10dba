//! Carries a plan out on background threads.
//!
//! The loader keeps enough bytes in flight to fill the disk's queue and no more, so that a page
//! which the starting process asks for itself never waits behind the whole plan.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use quickthaw_sys::limits::spare_threads;
use quickthaw_sys::{OrLog, join};
use rustix::fs::{Advice, fadvise, fstatfs};

use crate::cache::Residency;
use crate::disk::Disk;
use crate::folios::FolioReader;
use crate::in_kernel::Handover;
use crate::plan::{Method, Plan, Request};
use crate::sys::Mapping;
use crate::{FileId, PAGE_SIZE, PageRange, sparse, to_usize, tuning};

/// The kernel cuts one readahead call to the device's limit, which is never below this.
const SAFE_READAHEAD_PAGES: u64 = 32;

const ZFS_MAGIC: i64 = 0x2fc1_2fc1;

/// How hard the loader drives the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub threads: usize,
    /// The most bytes of readahead that are unfinished at once, over all threads.
    pub in_flight: u64,
}

impl Pace {
    /// One thread that queues everything at once.
    pub const UNPACED: Self = Self { threads: 1, in_flight: u64::MAX };

    pub fn for_disk(disk: &Disk) -> Self {
        let in_flight = tuning::clamp(Self::queue_bytes(disk), tuning::IN_FLIGHT_BYTES);
        Self { threads: Self::most_threads(disk).min(tuning::USUAL_LOADER_THREADS), in_flight }
    }

    /// The same with threads to suit `plan`. Few are enough to queue readahead, and more would
    /// take the cores from the starting process. Many huge folios keep them all waiting.
    pub fn for_plan(disk: &Disk, plan: &Plan) -> Self {
        let pace = Self::for_disk(disk);
        let threads = match plan.requests.iter().filter(|r| r.method != Method::Readahead).count() {
            0..tuning::FEW_FOLIOS => tuning::READAHEAD_THREADS,
            folios => {
                (folios / tuning::FOLIOS_PER_THREAD).clamp(pace.threads, Self::most_threads(disk))
            }
        };
        Self { threads, ..pace }
    }

    /// What keeps the disk busy until a thread has noticed that a request is done, and sent the next.
    fn queue_bytes(disk: &Disk) -> u64 {
        let round_us = disk.latency_us.saturating_add(tuning::IN_FLIGHT_SLACK_US);
        disk.bytes_per_second.saturating_mul(round_us) / 1_000_000
    }

    /// A huge folio occupies its thread until it has arrived.
    fn most_threads(disk: &Disk) -> usize {
        tuning::clamp(to_usize(Self::queue_bytes(disk) >> 21) + 1, tuning::LOADER_THREADS)
    }
}

/// A file that requests refer to.
#[derive(Debug)]
pub struct Source {
    file: Arc<File>,
    folios: FolioReader,
    residency: Option<Residency>,
    pages: PageRange,
    /// On OpenZFS, readahead fills only its own cache. A page enters the kernel's when it is mapped.
    caches_only_mapped_pages: bool,
}

impl Source {
    pub fn new(file: File) -> io::Result<Self> {
        let size = file.metadata()?.len();
        let residency = Residency::of(&file).or_log("see which pages of a file are cached");
        Ok(Self { residency, ..Self::unchecked(file, size) })
    }

    /// A source that never asks what is cached. It may be a block device, whose metadata has no size.
    pub fn unchecked(file: File, size: u64) -> Self {
        let file = Arc::new(file);
        let folios = FolioReader::new(file.clone());
        let caches_only_mapped_pages = fstatfs(&*file).is_ok_and(|it| it.f_type == ZFS_MAGIC);
        let pages = PageRange::covering(0, size);
        Self { file, folios, residency: None, pages, caches_only_mapped_pages }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn residency(&self) -> Option<&Residency> {
        self.residency.as_ref()
    }

    /// False also if that cannot be seen.
    pub fn is_resident(&self, pages: PageRange) -> bool {
        let resident = self.residency.as_ref().and_then(|r| r.within(pages).ok());
        resident.is_some_and(|resident| resident.pages() == pages.len())
    }

    /// Blocks until the last of `pages` has arrived.
    fn wait_for(&self, pages: PageRange) {
        if self.caches_only_mapped_pages {
            let mapped = Mapping::new(&self.file, pages).and_then(|it| it.populate(pages));
            mapped.or_log("map prefetched pages");
        }
        self.file
            .read_at(&mut [0], (pages.end - 1) * PAGE_SIZE)
            .or_log("wait for a prefetched page");
    }

    fn read_huge_folio(&self, pages: PageRange, method: Method) -> io::Result<()> {
        match method {
            Method::Stream => self.folios.stream(pages.start),
            _ => self.folios.read(pages.start),
        }
    }
}

/// Starts reading `pages` into the page cache, and does not wait.
pub fn readahead(file: &File, pages: PageRange) {
    for piece in pages.chunks(SAFE_READAHEAD_PAGES) {
        // A prefetch is a hint: whoever needs these pages will meet any error again.
        fadvise(file, piece.offset(), NonZeroU64::new(piece.bytes()), Advice::WillNeed)
            .or_log("start readahead");
    }
}

/// Gives the loader the files that a plan's requests refer to.
pub trait Sources: std::fmt::Debug + Send + Sync + 'static {
    /// `None` skips the request.
    fn open(&self, file: FileId) -> Option<Arc<Source>>;
}

impl Sources for Vec<Arc<Source>> {
    fn open(&self, file: FileId) -> Option<Arc<Source>> {
        self.get(file.index()).cloned()
    }
}

struct Shared {
    sources: Box<dyn Sources>,
    requests: Vec<Request>,
    /// From this one on, each request waits for the one before it.
    idle_from: usize,
    /// Those before `idle_from` that the disk had to serve, and their bytes.
    fetched: AtomicUsize,
    fetched_bytes: AtomicU64,
    finished: Vec<OnceLock<Instant>>,
    next: AtomicUsize,
    cancelled: AtomicBool,
    started: Instant,
    /// Requests that needed no read.
    cached: AtomicUsize,
    handover: Handover,
}

/// A view of a running loader, for threads that work behind it.
#[derive(Clone)]
pub struct Progress(Arc<Shared>);

impl Progress {
    /// Leaves a debug event that says how far the loader has come, and how long that took.
    pub fn log(&self) {
        let Shared { requests, started, cached, .. } = &*self.0;
        let loaded = || self.0.loaded();
        tracing::debug!(
            bytes = loaded().map(|(request, _)| request.pages.bytes()).sum::<u64>(),
            requests = loaded().count(),
            already_cached = cached.load(Ordering::Relaxed),
            unfinished = requests.len() - loaded().count(),
            took = ?loaded().map(|(_, at)| at - *started).max().unwrap_or_default(),
            "loaded"
        );
    }

    /// Blocks until the request at `index` of the plan is loaded, or the loader is dropped.
    pub fn wait_for(&self, index: usize) {
        self.0.finished[index].wait();
    }

    /// If the whole plan is loaded: how many requests and bytes came from the disk, and in what time.
    pub fn fetched(&self) -> Option<(usize, u64, Duration)> {
        let Shared { finished, idle_from, fetched, fetched_bytes, started, .. } = &*self.0;
        let last = finished[..*idle_from]
            .iter()
            .try_fold(*started, |last, at| Some(last.max(*at.get()?)))?;
        Some((
            fetched.load(Ordering::Relaxed),
            fetched_bytes.load(Ordering::Relaxed),
            last - *started,
        ))
    }

    /// Yields the requests as they are loaded, in the plan's order, and as many at once as there are.
    /// Ends if the loader is dropped.
    pub fn arrivals(&self) -> impl Iterator<Item = &[Request]> {
        let Shared { requests, finished, cancelled, .. } = &*self.0;
        let mut next = 0;
        std::iter::from_fn(move || {
            finished.get(next)?.wait();
            let count = finished[next..].iter().map_while(OnceLock::get).count();
            next += count;
            (!cancelled.load(Ordering::Relaxed)).then(|| &requests[next - count..next])
        })
    }
}

impl std::fmt::Debug for Progress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "request {:?} of {}", self.0.next, self.0.requests.len())
    }
}

/// Stops when dropped.
#[derive(Debug)]
pub struct Loader {
    progress: Progress,
    threads: Vec<JoinHandle<()>>,
}

impl Loader {
    /// Makes do with the threads that can be spared, and fails if there is none.
    pub fn start(sources: impl Sources, plan: Plan, pace: Pace) -> io::Result<Self> {
        Self::start_with_idle(sources, plan, Plan::default(), pace)
    }

    /// The same, and then loads `when_idle` one request at a time, so that a miss waits behind no more.
    pub fn start_with_idle(
        sources: impl Sources,
        mut plan: Plan,
        when_idle: Plan,
        pace: Pace,
    ) -> io::Result<Self> {
        let idle_from = plan.requests.len();
        plan.requests.extend(when_idle.requests);
        let has_work = !plan.requests.is_empty();
        let count = pace.threads.min(plan.requests.len()).min(spare_threads());
        let shared = Arc::new(Shared {
            sources: Box::new(sources),
            finished: plan.requests.iter().map(|_| OnceLock::new()).collect(),
            requests: plan.requests,
            idle_from,
            fetched: AtomicUsize::new(0),
            fetched_bytes: AtomicU64::new(0),
            next: AtomicUsize::new(0),
            cancelled: AtomicBool::new(false),
            started: Instant::now(),
            cached: AtomicUsize::new(0),
            handover: Handover::default(),
        });
        let mut loader = Self { progress: Progress(shared.clone()), threads: Vec::new() };
        for _ in 0..count {
            let shared = shared.clone();
            let work = move || shared.work(pace.in_flight / count as u64);
            let thread = std::thread::Builder::new().name("loader".into()).spawn(work);
            loader.threads.extend(thread.or_log("start one more loading thread"));
        }
        if has_work && loader.threads.is_empty() {
            return Err(io::Error::other("no thread can be spared for loading"));
        }
        Ok(loader)
    }

    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }

    pub fn is_done(&self) -> bool {
        self.threads.iter().all(JoinHandle::is_finished)
    }

    /// Blocks until the whole plan is loaded.
    pub fn wait(&mut self) {
        self.threads.drain(..).for_each(join);
    }

    /// The requests that are loaded so far, each with the time at which that was noticed.
    pub fn loaded(&self) -> Vec<(Request, Instant)> {
        self.progress.0.loaded().collect()
    }
}

impl Drop for Loader {
    fn drop(&mut self) {
        self.progress.0.cancelled.store(true, Ordering::Relaxed);
        self.wait();
        // Wake whoever waits for a request that will not come.
        (0..self.progress.0.finished.len()).for_each(|index| self.progress.0.finish(index));
    }
}

/// Readahead that was issued and may not have arrived.
struct Pending {
    index: usize,
    source: Arc<Source>,
    pages: PageRange,
}

impl Shared {
    /// A paced thread leaves no more requests than this unfinished, however small they are.
    const MAX_PENDING: usize = 64;

    fn work(&self, allowance: u64) {
        let mut pending = VecDeque::<Pending>::new();
        let mut in_flight = 0;
        while !self.cancelled.load(Ordering::Relaxed) {
            let index = self.next.fetch_add(1, Ordering::Relaxed);
            let Some(request) = self.requests.get(index) else {
                return pending.into_iter().for_each(|oldest| self.await_pending(&oldest));
            };
            if index >= self.idle_from {
                pending.drain(..).for_each(|oldest| self.await_pending(&oldest));
                in_flight = 0;
                self.finished[..index].last().map(OnceLock::wait);
            }
            match self.issue(request, index < self.idle_from) {
                Some((source, pages)) => {
                    in_flight += pages.bytes();
                    pending.push_back(Pending { index, source, pages });
                }
                None => self.finish(index),
            }
            while let Some(oldest) = pending.front() {
                let full = in_flight > allowance
                    || index >= self.idle_from
                    || (pending.len() > Self::MAX_PENDING && allowance != Pace::UNPACED.in_flight);
                if !full && !oldest.source.is_resident(PageRange::single(oldest.pages.end - 1)) {
                    break;
                }
                self.await_pending(oldest);
                in_flight -= oldest.pages.bytes();
                pending.pop_front();
            }
        }
        // Another thread may be waiting for its turn behind these.
        pending.iter().for_each(|abandoned| self.finish(abandoned.index));
    }

    /// Starts one request. Returns what is left to wait for.
    fn issue(&self, request: &Request, is_counted: bool) -> Option<(Arc<Source>, PageRange)> {
        let source = self.sources.open(request.file)?;
        let pages = request.pages.overlap(source.pages);
        // A stream goes on only if each of its folios is touched.
        if pages.is_empty() || request.method != Method::Stream && source.is_resident(pages) {
            self.cached.fetch_add(1, Ordering::Relaxed);
            return None;
        }
        if is_counted {
            self.fetched.fetch_add(1, Ordering::Relaxed);
            self.fetched_bytes.fetch_add(pages.bytes(), Ordering::Relaxed);
        }
        match request.method {
            Method::Read => {
                sparse::for_each_chunk(&source.file, [pages], |_, _| Ok(())).or_log("read ahead");
                return None;
            }
            // Where the kernel declines, or a few pages were there first, readahead does the rest.
            Method::HugeFolio | Method::Stream
                if source
                    .read_huge_folio(pages, request.method)
                    .or_log("read a huge folio")
                    .is_some()
                    && source.is_resident(pages) =>
            {
                return None;
            }
            Method::InKernel if self.handover.covers(request, &source.file, &self.requests) => {}
            _ => readahead(&source.file, pages),
        }
        Some((source, pages))
    }

    fn await_pending(&self, pending: &Pending) {
        pending.source.wait_for(pending.pages);
        self.finish(pending.index);
    }

    fn finish(&self, index: usize) {
        self.finished[index].get_or_init(Instant::now);
    }

    fn loaded(&self) -> impl Iterator<Item = (Request, Instant)> {
        self.requests.iter().zip(&self.finished).filter_map(|(r, at)| Some((*r, *at.get()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache;

    #[test]
    fn pages_that_readahead_has_not_cached_are_mapped_on_zfs() {
        let beside_the_tests = std::env::current_exe().unwrap().with_file_name("");
        let file = tempfile::tempfile_in(beside_the_tests).unwrap();
        file.write_all_at(&vec![7; 1 << 20], 0).unwrap();
        cache::evict(&file).unwrap();
        let source = Source { caches_only_mapped_pages: true, ..Source::new(file).unwrap() };
        let pages = PageRange::new(10, 200);
        source.wait_for(pages);
        assert!(source.is_resident(pages));
    }
}
