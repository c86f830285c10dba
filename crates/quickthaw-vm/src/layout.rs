//! Which file, if any, backs each page of guest memory. Pure: [`crate::inject`] applies it.
//!
//! Pages are numbered as in the memory file.

use std::fs::File;
use std::sync::{Arc, mpsc};

use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, tuning};
use serde::{Deserialize, Serialize};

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

    /// The pages of this region that hold the given addresses; may be empty.
    pub(crate) fn pages_at(&self, start: u64, end: u64) -> PageRange {
        let page =
            |address: u64| self.pages.start + address.saturating_sub(self.address) / PAGE_SIZE;
        PageRange::new(page(start), page(end)).overlap(self.pages)
    }
}

/// Pages of guest memory that have a copy in another file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub pages: PageRange,
    /// Where the copy starts.
    pub at_page: u64,
}

impl Piece {
    pub fn in_place(pages: PageRange) -> Self {
        Self { pages, at_page: pages.start }
    }

    /// The part of the piece that lies in `window`; may be empty.
    pub fn clipped(self, window: PageRange) -> Self {
        let pages = self.pages.overlap(window);
        Self { pages, at_page: self.at_page + (pages.start - self.pages.start) }
    }

    pub fn stored_at(self) -> PageRange {
        PageRange::new(self.at_page, self.at_page + self.pages.len())
    }
}

/// Layers over the VMM's own mapping of the memory file. Later ones cover earlier ones.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// If set, memory is anonymous, with the memory file over these pages alone. They must include
    /// every non-zero page that is not in `packed`.
    pub file_backed: Option<PageSet>,
    /// The loading-set file and its pieces.
    pub packed: Option<(Arc<File>, Vec<Piece>)>,
    /// A miss in the memory file reads one page, and no more.
    pub no_readahead: bool,
    /// Here a fault takes a whole aligned 2 MiB.
    pub huge: PageSet,
    /// Here a fault takes 2 MiB too, and the kernel reads on ahead of it.
    pub streamed: PageSet,
    /// The top layer, which is in place only once the VMM has loaded the snapshot.
    pub fill: Option<Fill>,
    /// Entered into KVM's own tables before the guest runs, as far as they are mapped by then.
    pub pre_faulted: PageSet,
    /// Is told the process and its regions as soon as the other layers are in place.
    pub listener: Option<mpsc::Sender<(u32, Vec<Region>)>>,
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
}

impl Layout {
    /// The steps for the region that holds `window`, bottom layer first.
    pub(crate) fn steps(&self, window: PageRange) -> Vec<Step> {
        let mut steps = Vec::new();
        if let Some(file_backed) = &self.file_backed {
            steps.push(Step::MapZeros(window));
            let bounded = file_backed.bounded(MAX_RANGES_PER_LAYER);
            steps.extend(bounded.within(window).map(Step::MapMemoryFile));
        }
        if self.no_readahead {
            steps.push(Step::DisableReadahead(window));
        }
        let pieces = self.packed.iter().flat_map(|(_, pieces)| pieces);
        let pieces =
            pieces.map(|piece| piece.clipped(window)).filter(|piece| !piece.pages.is_empty());
        steps.extend(pieces.map(Step::MapPackedFile));
        steps.extend(self.huge.within(window).take(MAX_RANGES_PER_LAYER).map(Step::UseHugePages));
        for pages in self.streamed.within(window).take(MAX_RANGES_PER_LAYER) {
            steps.extend([Step::EnableReadahead(pages), Step::UseHugePages(pages)]);
        }
        steps
    }
}
