//! Installs a working set on several threads, straight from the page cache.
//!
//! That takes one copy of each page, where a [`Feed`](super::Feed) takes two, and no read for zeros.
//! Pages that come from compressed frames are installed first, each frame as soon as it is decoded.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use quickthaw_pages::frame::{FileDecoder, Frame};
use quickthaw_prefetch::folios::FolioReader;
use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::sys::{AlignedBuffer, Mapping};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::{OrLog, lock};
use rustix::io::Errno;

use super::sys::Userfaultfd;
use crate::layout::{Piece, Region};

/// A fault is answered only between two copies, so none is longer than this many small pages.
const COPY_PAGES: u64 = 64;

/// A fault outside the working set brings in this aligned window, as a fault in a file's mapping does.
/// A guest that takes zeros is allocating, and will soon take more.
const AROUND_DATA_PAGES: u64 = 16;
const AROUND_ZEROS_PAGES: u64 = 128;

const MAX_THREADS: usize = 4;

#[derive(Debug)]
pub struct Installer {
    mapping: Mapping,
    memory: Arc<File>,
    /// Where a miss reads a whole huge folio.
    folios: Option<FolioReader>,
    framed: Option<FramedPages>,
    zeros: AlignedBuffer,
    nonzero: PageSet,
    queue: Mutex<Queue>,
    pub(super) installed_pages: AtomicU64,
    pub(super) is_cancelled: AtomicBool,
}

/// Pages of the working set that lie in a file of compressed frames.
#[derive(Debug)]
pub struct FramedPages {
    pub file: Arc<File>,
    pub frames: Vec<StoredFrame>,
}

#[derive(Debug)]
pub struct StoredFrame {
    pub frame: Frame,
    pub offset: u64,
    /// What is installed of it. Their places are counted from the frame's first page.
    pub pieces: Vec<Piece>,
}

/// Where the bytes of some pages are taken from.
#[derive(Clone, Copy)]
enum Contents<'a> {
    MemoryFile,
    Zeros,
    /// They start with the page of this number.
    Decoded(u64, &'a [u8]),
}

/// Ranges that each lie within one aligned 2 MiB.
#[derive(Debug, Default)]
struct Queue {
    /// The next one is at the end. Some may have been started already.
    order: Vec<PageRange>,
    /// By their first page: where each ends, and whether it has been started.
    unfinished: BTreeMap<u64, (u64, bool)>,
    next_frame: usize,
    workers: usize,
}

/// One VM's memory.
pub(super) struct Target<'a> {
    pub descriptor: &'a Userfaultfd,
    pub regions: &'a [Region],
    pub granule: u64,
    /// Read-locked for each copy, so that no page is installed after its discard has been read.
    pub discarded: &'a RwLock<PageSet>,
}

impl Installer {
    /// `ranges` are disjoint, in the order of need. All of `memory` outside `nonzero` must be zeros.
    pub fn new(
        memory: &File,
        nonzero: PageSet,
        ranges: Vec<PageRange>,
        reads_folios: bool,
    ) -> io::Result<Self> {
        let mapping = Mapping::new(memory, PageRange::covering(0, memory.metadata()?.len()))?;
        if reads_folios {
            mapping.prefer_huge_folios().or_log("read huge folios");
        }
        mapping.forbid_readahead()?;
        let ranges = ranges.into_iter().map(|range| range.overlap(mapping.pages()));
        let mut order: Vec<_> =
            ranges.flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE)).collect();
        order.reverse();
        let unfinished = order.iter().map(|range| (range.start, (range.end, false))).collect();
        let memory = Arc::new(memory.try_clone()?);
        Ok(Self {
            queue: Mutex::new(Queue { order, unfinished, ..Queue::default() }),
            mapping,
            folios: reads_folios.then(|| FolioReader::new(memory.clone())),
            memory,
            framed: None,
            zeros: AlignedBuffer::new(PAGES_PER_HUGE),
            nonzero,
            installed_pages: AtomicU64::new(0),
            is_cancelled: AtomicBool::new(false),
        })
    }

    /// Adds pages that are not among its ranges.
    #[must_use]
    pub fn with_frames(self, framed: FramedPages) -> Self {
        let pieces = framed.frames.iter().flat_map(|frame| &frame.pieces);
        lock(&self.queue)
            .unfinished
            .extend(pieces.map(|it| (it.pages.start, (it.pages.end, true))));
        Self { framed: Some(framed), ..self }
    }

    pub(super) fn threads(&self) -> usize {
        std::thread::available_parallelism().map_or(1, |count| count.get().min(MAX_THREADS))
    }

    /// Installs the window around a missed page, and returns it. A pending discard cuts that short.
    pub(super) fn install_around(
        &self,
        target: &Target<'_>,
        missed: PageRange,
    ) -> io::Result<PageRange> {
        let is_zero = self.nonzero.within(missed.widened(AROUND_ZEROS_PAGES)).next().is_none();
        let size = if is_zero { AROUND_ZEROS_PAGES } else { AROUND_DATA_PAGES };
        let window = missed.widened(size).overlap(self.mapping.pages());
        self.install(target, window, None, PAGES_PER_HUGE, false).map(|_| window)
    }

    /// Whether a thread is about to install `page`, which then comes next. A guest that had its faults
    /// answered one by one would keep pace with the threads, and take the cores from them.
    pub(super) fn hurry(&self, page: u64) -> bool {
        let mut queue = lock(&self.queue);
        let found = queue.unfinished.range(..=page).next_back().filter(|(_, (end, _))| page < *end);
        let Some((&start, &(end, is_started))) = found.filter(|_| queue.workers > 0) else {
            return false;
        };
        if !is_started && queue.order.last() != Some(&PageRange::new(start, end)) {
            queue.order.push(PageRange::new(start, end));
        }
        true
    }

    /// One thread's share. After an error, the guest's faults get that range.
    pub(super) fn work(&self, target: &Target<'_>) -> io::Result<()> {
        let mut result = Ok(());
        let mut queue = lock(&self.queue);
        queue.workers += 1;
        let mut decoder = FileDecoder::default();
        while let Some(FramedPages { file, frames }) = &self.framed
            && let Some(stored) = frames.get(queue.next_frame)
            && !self.is_cancelled.load(Ordering::Relaxed)
        {
            queue.next_frame += 1;
            drop(queue);
            // The pages of a damaged frame come from the memory file.
            let pages = decoder.unpack(file, stored.offset, &stored.frame).or_log("decode a frame");
            for piece in &stored.pieces {
                let decoded = pages.map(|pages| &pages[to_usize(piece.stored_at().offset())..]);
                let installed = self.install(
                    target,
                    piece.pages,
                    decoded,
                    COPY_PAGES.max(target.granule),
                    true,
                );
                self.installed_pages
                    .fetch_add(installed.or_log("install a frame").unwrap_or(0), Ordering::Relaxed);
            }
            queue = lock(&self.queue);
            stored.pieces.iter().for_each(|piece| _ = queue.unfinished.remove(&piece.pages.start));
        }
        drop(decoder);
        while result.is_ok()
            && !self.is_cancelled.load(Ordering::Relaxed)
            && let Some(range) = queue.order.pop()
        {
            if let Some((_, is_started @ false)) = queue.unfinished.get_mut(&range.start) {
                *is_started = true;
                drop(queue);
                let installed =
                    self.install(target, range, None, COPY_PAGES.max(target.granule), true);
                result = installed
                    .map(|pages| _ = self.installed_pages.fetch_add(pages, Ordering::Relaxed));
                queue = lock(&self.queue);
                queue.unfinished.remove(&range.start);
            }
        }
        queue.workers -= 1;
        result
    }

    /// Copies in steps of `step` pages, and returns how many it has installed. While a discard is
    /// pending, it either `waits` for the pager to read that, or fails.
    fn install(
        &self,
        target: &Target<'_>,
        range: PageRange,
        decoded: Option<&[u8]>,
        step: u64,
        waits: bool,
    ) -> io::Result<u64> {
        let mut installed = 0;
        for pages in range.split_at_multiples(step) {
            let contents = match decoded {
                Some(bytes) => Contents::Decoded(range.start, bytes),
                None if self.nonzero.within(pages).next().is_none() => Contents::Zeros,
                // Waiting for the disk under the lock would hold faults up.
                None => self.fault_in(pages).map(|()| Contents::MemoryFile)?,
            };
            for region in target.regions {
                let mut left = pages.overlap(region.pages);
                while !left.is_empty() && !self.is_cancelled.load(Ordering::Relaxed) {
                    match self.copy_first(target, region, &mut left, contents) {
                        Ok(pages) => installed += pages,
                        Err(Errno::AGAIN) if waits => std::thread::yield_now(),
                        Err(error) => return Err(error.into()),
                    }
                }
            }
        }
        Ok(installed)
    }

    /// A thread that overtakes the loader reads what that would have read.
    fn fault_in(&self, pages: PageRange) -> io::Result<()> {
        let missing = self.mapping.mincore(pages)?.iter().position(|flags| flags & 1 == 0);
        match (missing, &self.folios) {
            (Some(offset), Some(folios)) => {
                folios.read(pages.start + offset as u64).or_log("read a huge folio");
            }
            (Some(_), None) => readahead(&self.memory, pages),
            (None, _) => {}
        }
        self.mapping.populate(pages)
    }

    /// Takes some pages off `left`, and installs them unless they are there already or discarded.
    fn copy_first(
        &self,
        target: &Target<'_>,
        region: &Region,
        left: &mut PageRange,
        contents: Contents<'_>,
    ) -> Result<u64, Errno> {
        let discarded = target.discarded.read().unwrap_or_else(PoisonError::into_inner);
        let Some(next) = discarded.gaps(*left).next() else {
            left.start = left.end;
            return Ok(0);
        };
        let address = region.address_of(next.start);
        let length = to_usize(next.bytes());
        let copied = match contents {
            Contents::MemoryFile => {
                target.descriptor.copy_from(address, self.mapping.address_of(next), next.bytes())
            }
            Contents::Zeros => target.descriptor.copy(address, &self.zeros[..length]),
            Contents::Decoded(first, bytes) => {
                let from = to_usize((next.start - first) * PAGE_SIZE);
                target.descriptor.copy(address, &bytes[from..from + length])
            }
        };
        let (passed, installed) = match copied {
            Err(Errno::EXIST | Errno::NOENT) => (target.granule, 0),
            copied => copied.map(|bytes| (bytes / PAGE_SIZE, bytes / PAGE_SIZE))?,
        };
        left.start = next.start + passed;
        Ok(installed)
    }
}
