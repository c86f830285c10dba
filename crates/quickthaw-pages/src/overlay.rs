//! A snapshot that is stored as its differences from a base, which is an [`Index`].
//!
//! An overlay lists every blob that it needs, those of its ancestors too. So there is never a chain
//! to follow, and an ancestor can be deleted. A blob leaves the list once all its pages are dead.
//!
//! [`Index`]: crate::index::Index

use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::index::{Blob, IndexId, MAX_FILE_BYTES, MAX_FILES, Uploadable};

/// Beyond this many blobs, small ones are merged even if all their pages are live.
const FEW_BLOBS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overlay {
    pub base: IndexId,
    /// What only the layer above reads.
    #[serde(with = "serde_bytes")]
    pub metadata: Vec<u8>,
    /// The first files of the base.
    pub files: Vec<OverlayFile>,
    /// Oldest first. A page is that of the last blob which holds it, or else the base's.
    pub blobs: Vec<Blob>,
    /// How many of those an ancestor has stored.
    pub inherited: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OverlayFile {
    pub size: u64,
    /// Zeros, whatever the blobs and the base hold.
    pub zeroed: PageSet,
}

/// Live pages that lie side by side in one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub pages: PageRange,
    pub blob: usize,
    pub frame: usize,
    /// The place of the first page among those of its frame, and among those of its blob.
    pub in_frame: u64,
    pub in_blob: u64,
}

impl Extent {
    /// The part that lies in `window`, which must overlap it.
    pub fn clipped(self, window: PageRange) -> Self {
        let pages = self.pages.overlap(window);
        let skipped = pages.start - self.pages.start;
        Self { pages, in_frame: self.in_frame + skipped, in_blob: self.in_blob + skipped, ..self }
    }
}

impl Overlay {
    /// One that differs from `base` in nothing.
    pub fn empty(base: IndexId, sizes: impl Iterator<Item = u64>) -> Self {
        let files = sizes.map(|size| OverlayFile { size, zeroed: PageSet::default() }).collect();
        Self { base, metadata: Vec::new(), files, blobs: Vec::new(), inherited: 0 }
    }

    /// Where the file's own pages are, in the order of the pages.
    pub fn extents(&self, file: FileId) -> Vec<Extent> {
        let OverlayFile { size, zeroed } = &self.files[file];
        // A `PageSet` would take quadratic time for pages that come in no order.
        let mut taken = vec![0_u64; to_usize(size.div_ceil(PAGE_SIZE * 64))];
        let mut extents = Vec::<Extent>::new();
        for (blob, Blob { frames, .. }) in self.blobs.iter().enumerate().rev() {
            let mut first_of_frame = 0;
            for (frame, stored) in frames.iter().enumerate() {
                let ranges = stored.pages.iter().filter(|_| stored.file == file);
                for (in_frame, page) in (0..).zip(ranges.flat_map(|range| range.start..range.end)) {
                    let (word, bit) = (&mut taken[to_usize(page / 64)], 1 << (page % 64));
                    if std::mem::replace(word, *word | bit) & bit != 0 || zeroed.contains(page) {
                        continue;
                    }
                    let next = (blob, frame, page, in_frame);
                    let after = |it: &Extent| {
                        (it.blob, it.frame, it.pages.end, it.in_frame + it.pages.len())
                    };
                    match extents.last_mut().filter(|last| after(last) == next) {
                        Some(last) => last.pages.end += 1,
                        None => {
                            let (pages, in_blob) =
                                (PageRange::single(page), first_of_frame + in_frame);
                            extents.push(Extent { pages, blob, frame, in_frame, in_blob });
                        }
                    }
                }
                first_of_frame += stored.page_count();
            }
        }
        extents.sort_unstable_by_key(|extent| extent.pages.start);
        extents
    }

    /// Plans a child in which `replaced` pages change, given this overlay's `extents`, both by file.
    ///
    /// Returns the blobs that the child keeps, and up to `budget` unchanged pages that it must store
    /// again. Those empty the blobs that hold the least, so that dead pages and blobs cannot pile up.
    pub fn inherit(
        &self,
        extents: &[Vec<Extent>],
        replaced: &[PageSet],
        mut budget: u64,
    ) -> (Vec<Blob>, Vec<PageSet>) {
        let mut live = vec![Vec::new(); self.blobs.len()];
        for (file, (extents, replaced)) in extents.iter().zip(replaced).enumerate() {
            for extent in extents {
                live[extent.blob].extend(replaced.gaps(extent.pages).map(|pages| (file, pages)));
            }
        }
        let pages = |spans: &[(usize, PageRange)]| spans.iter().map(|it| it.1.len()).sum::<u64>();
        let mut order: Vec<_> = live.iter().map(|spans| pages(spans)).zip(0..).collect();
        order.retain(|&(pages, _)| pages > 0);
        let has_many = order.len() > FEW_BLOBS;
        order.retain(|&(pages, blob): &(u64, usize)| {
            has_many || 2 * pages <= self.blobs[blob].page_count()
        });
        order.sort_unstable();
        let mut moved = vec![Vec::new(); extents.len()];
        for (_, blob) in order {
            live[blob].retain_mut(|(file, pages)| {
                let count = pages.len().min(budget);
                moved[*file].push(PageRange::new(pages.start, pages.start + count));
                pages.start += count;
                budget -= count;
                !pages.is_empty()
            });
        }
        let kept = self.blobs.iter().zip(&live).filter(|(_, spans)| !spans.is_empty());
        (kept.map(|(blob, _)| blob.clone()).collect(), moved.into_iter().map(Into::into).collect())
    }
}

impl Format for Overlay {
    const NAME: &'static str = "overlay";
    const MAGIC: [u8; 8] = *b"QTOVRLAY";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let fits = |file: &OverlayFile| {
            file.size <= MAX_FILE_BYTES
                && file.zeroed.iter().all(|pages| pages.end <= file.size.div_ceil(PAGE_SIZE))
        };
        if !(1..=MAX_FILES).contains(&self.files.len()) || !self.files.iter().all(fits) {
            return Err("it has no files, too many, or an unusable one".into());
        }
        let sizes: Vec<_> = self.files.iter().map(|file| file.size).collect();
        if self.inherited > self.blobs.len() || !self.blobs.iter().all(|blob| blob.fits(&sizes)) {
            return Err("a blob is empty, too large, or outside its file".into());
        }
        Ok(())
    }
}

impl Uploadable for Overlay {
    fn new_blobs(&mut self) -> Vec<&mut Blob> {
        self.blobs[self.inherited..].iter_mut().collect()
    }

    /// The layer above keeps an envelope there, and that ignores what follows it.
    fn vary(&mut self) {
        self.metadata.push(0);
    }
}
