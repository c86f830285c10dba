//! Which file, if any, backs each page of guest memory. Pure: [`crate::inject`] applies it.
//!
//! Pages are numbered as in the memory file.

use std::fs::File;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, tuning};

use crate::claim::Claim;
use crate::decoded::Decoded;
pub use crate::piece::{Piece, pieces_within};
use crate::statistics::Statistics;

/// The most ranges that one layer has. The kernel's default limit is 65,530 mappings a process.
pub const MAX_RANGES_PER_LAYER: usize = 4096;

/// A [`Layout::file_backed`] of few ranges, since each costs a restore some microseconds.
pub fn file_backed(nonzero: &PageSet) -> PageSet {
    nonzero.bridged(tuning::FILE_MAPPING_BRIDGE_PAGES).bounded(tuning::MAX_FILE_MAPPINGS)
}

/// A part of the memory file, and where the VMM has it in its address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub address: u64,
    pub pages: PageRange,
}

impl Region {
    pub fn address_of(&self, page: u64) -> u64 {
        self.address + (page - self.pages.start) * PAGE_SIZE
    }

    /// Whether each aligned 2 MiB of the file is an aligned 2 MiB of addresses, as a huge page must be.
    pub fn is_aligned(&self) -> bool {
        self.address / PAGE_SIZE % PAGES_PER_HUGE == self.pages.start % PAGES_PER_HUGE
    }

    /// The pages of this region that hold the given addresses; may be empty.
    pub(crate) fn pages_at(&self, start: u64, end: u64) -> PageRange {
        let page =
            |address: u64| self.pages.start + address.saturating_sub(self.address) / PAGE_SIZE;
        PageRange::new(page(start), page(end)).overlap(self.pages)
    }
}

/// Layers over the VMM's own mapping of the memory file. Later ones cover earlier ones.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// If set, only these pages are mapped from the memory file, and the others are anonymous memory.
    /// They must include every non-zero page.
    pub file_backed: Option<PageSet>,
    /// The loading-set file and its pieces.
    pub packed: Option<(Arc<File>, Vec<Piece>)>,
    /// A miss in the memory file reads one page, and no more.
    pub no_readahead: bool,
    /// Here a fault takes a whole aligned 2 MiB of a file.
    pub huge: PageSet,
    /// If set, anonymous memory has huge pages here and nowhere else, whatever the host's default is.
    pub huge_zeros: Option<PageSet>,
    /// Here a fault takes 2 MiB too, and the kernel reads on ahead of it.
    pub streamed: PageSet,
    /// Mapped frame by frame while the VMM loads the snapshot.
    pub decoded: Option<Decoded>,
    /// The top layer, which is in place only once the VMM has loaded the snapshot.
    pub fill: Option<Fill>,
    /// Entered into KVM's own tables before the guest runs, as far as they are mapped by then.
    pub pre_faulted: PageSet,
    /// Covers `fill`, `huge_zeros`, and the pages that the listener has copied ahead.
    pub claim: Option<Claim>,
    /// The size of guest memory. A VMM whose limits leave no room for it gets the frugal layout.
    /// Zero asks for the layers regardless.
    pub guest_bytes: u64,
    /// Why the planner has left something out already.
    pub withheld: Option<String>,
    pub listener: Option<Listener>,
}

/// Is told the VMM's process id and what it gets, as soon as all layers but the top one are in place.
/// The VMM is stopped meanwhile.
#[derive(Clone)]
pub struct Listener(pub Arc<OnLayered>);

type OnLayered = dyn Fn(u32, &Layered) + Send + Sync;

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Listener")
    }
}

/// Private huge pages.
#[derive(Clone, Debug)]
pub struct Fill {
    /// The memory file, perhaps open for direct I/O. The VMM keeps it open.
    pub file: Arc<File>,
    /// Distinct, each an aligned 2 MiB, in the order in which they are read.
    pub chunks: Vec<PageRange>,
    /// Zeros that are not read, since a new huge page has them anyway.
    pub skipped: PageSet,
    pub threads: usize,
}

/// One change to a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    MapZeros(PageRange),
    MapMemoryFile(PageRange),
    MapPackedFile(Piece),
    DisableReadahead(PageRange),
    EnableReadahead(PageRange),
    UseHugePages(PageRange),
    UseSmallPages(PageRange),
}

/// What applying a layout took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub steps: usize,
    /// The batches that made the mappings.
    pub mapping: Duration,
    /// From attaching to detaching.
    pub attached: Duration,
}

/// What a VM really got of a layout.
#[derive(Debug, Default)]
pub struct Layered {
    /// The parts of guest memory that have their layers, and where they lie in the process.
    pub regions: Vec<Region>,
    /// How many 2 MiB were filled and moved into place. [`quickthaw_sys::procfs::MemoryUsage`] says
    /// what the kernel has made of them, and of all that the guest has touched since.
    pub private_huge_pages: usize,
    /// What was mapped from the shared memory of [`Layout::decoded`], and the VMM's descriptor of that.
    pub decoded_bytes: u64,
    pub decoded_descriptor: Option<RawFd>,
    /// Whether the VM may be given private memory before its guest has written to that.
    pub gets_private_memory: bool,
    /// Pages that were to come from a private huge page or the packed copy, and come from the memory
    /// file instead. They are in the order of need.
    pub left_in_place: Vec<PageRange>,
    /// Why the VM got less than `auto` gives where there is room.
    pub withheld: Option<String>,
    pub cost: Cost,
    /// If they were asked for.
    pub statistics: Option<Statistics>,
}

impl Layout {
    pub const MEMORY_IS_SHORT: &str = "a memory limit leaves the guest no room to spare";

    /// Leaves out all that gives the VM private memory before its guest has written to that.
    pub fn drop_private_memory(&mut self) {
        self.fill = None;
        self.claim = None;
        self.huge_zeros = self.huge_zeros.take().map(|_| PageSet::default());
        self.pre_faulted = PageSet::default();
    }

    /// Leaves out all that takes more memory than the VMM's own mapping does. Near a memory limit, even
    /// reclaimable pages do harm: each miss would read 2 MiB, and push out what the next one needs.
    pub fn make_frugal(&mut self) {
        self.drop_private_memory();
        self.packed = None;
        self.drop_decoded();
        self.no_readahead = false;
        self.huge = PageSet::default();
        self.streamed = PageSet::default();
    }

    pub(crate) fn drop_decoded(&mut self) {
        if let Some(decoded) = self.decoded.take() {
            decoded.arrivals.close();
        }
    }

    /// The steps for the region that holds `window`, bottom layer first. No step changes a byte, so any
    /// of them may be left out.
    pub(crate) fn steps(&self, window: PageRange) -> Vec<Step> {
        let mut steps = Vec::new();
        let mut zeros = Vec::new();
        if let Some(file_backed) = &self.file_backed {
            // Mapping the file anew drops the VMM's own advice.
            steps.push(Step::MapMemoryFile(window));
            zeros.extend(file_backed.bounded(MAX_RANGES_PER_LAYER).gaps(window));
            steps.extend(zeros.iter().copied().map(Step::MapZeros));
        }
        if self.no_readahead {
            steps.extend([Step::DisableReadahead(window), Step::UseSmallPages(window)]);
        } else if self.huge_zeros.is_some() {
            steps.extend(zeros.into_iter().map(Step::UseSmallPages));
        }
        let pieces = self.packed.iter().flat_map(|(_, pieces)| pieces);
        let pieces =
            pieces.map(|piece| piece.clipped(window)).filter(|piece| !piece.pages.is_empty());
        steps.extend(pieces.map(Step::MapPackedFile));
        let huge = self.huge.union(self.huge_zeros.as_ref().unwrap_or(&PageSet::default()));
        steps.extend(huge.within(window).take(MAX_RANGES_PER_LAYER).map(Step::UseHugePages));
        if !self.no_readahead {
            // The kernel would read the next 2 MiB too.
            let folios = self.huge.within(window).take(MAX_RANGES_PER_LAYER);
            steps.extend(folios.map(Step::DisableReadahead));
        }
        for pages in self.streamed.within(window).take(MAX_RANGES_PER_LAYER) {
            steps.extend([Step::EnableReadahead(pages), Step::UseHugePages(pages)]);
        }
        steps
    }
}
