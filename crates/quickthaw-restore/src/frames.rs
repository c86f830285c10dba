//! The compressed loading set: a file of frames, each of which stands in for some pages of the packed
//! copy or of the memory file.
//!
//! The file is an envelope that lists the frames, and then their stored bytes, from the next page. It is
//! only a faster way to those pages. A frame that is missing or damaged is read from its original.

use std::fs::{File, Permissions};
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use quickthaw_pages::frame::Frame;
use quickthaw_prefetch::pages::{MAX_PAGE, PAGES_PER_HUGE};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{open_regular, replace_file};
use rustix::fs::{Advice, fadvise};
use serde::{Deserialize, Serialize};

use crate::packed::Packed;
use crate::snapshot::Snapshot;

/// The pages that a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Original {
    /// Pages of the packed copy, numbered as in its file.
    Packed(PageRange),
    /// One aligned 2 MiB of the memory file.
    Chunk(PageRange),
}

impl Original {
    pub fn pages(self) -> PageRange {
        let (Self::Packed(pages) | Self::Chunk(pages)) = self;
        pages
    }
}

/// What one of the scattered pages costs in a frame, on average.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageCost {
    pub stored_bytes: u64,
    /// Of waiting, with all cores at work.
    pub decode_ns: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FrameList {
    /// The [`originals_digest`] of the files that the frames were made from.
    originals: blake3::Hash,
    pub page_cost: Option<PageCost>,
    /// In the order in which they are stored.
    pub frames: Vec<(Original, Frame)>,
}

impl Format for FrameList {
    const NAME: &'static str = "compressed loading set";
    const MAGIC: [u8; 8] = *b"QTFRAMES";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let (mut packed, mut chunks) = (Vec::new(), Vec::new());
        for &(original, frame) in &self.frames {
            frame.validate().map_err(|error| error.to_string())?;
            let pages = original.pages();
            if pages.is_empty()
                || pages.end > MAX_PAGE
                || pages.len() != u64::from(frame.page_count)
            {
                return Err("a frame has another size than its pages".into());
            }
            match original {
                Original::Packed(_) => packed.push(pages),
                Original::Chunk(_) if pages.widened(PAGES_PER_HUGE) == pages => chunks.push(pages),
                Original::Chunk(_) => return Err("a chunk is not aligned".into()),
            }
        }
        let are_distinct = |ranges: Vec<PageRange>| {
            ranges.iter().map(|range| range.len()).sum::<u64>() == PageSet::from(ranges).pages()
        };
        if [packed, chunks].into_iter().all(are_distinct) {
            Ok(())
        } else {
            Err("two frames overlap".into())
        }
    }
}

/// Names the contents of the memory file, and the arrangement of its packed copy.
fn originals_digest(snapshot: &Snapshot, packed: Option<&Packed>) -> blake3::Hash {
    let pieces = packed.iter().flat_map(|packed| &packed.pieces);
    let numbers = pieces.flat_map(|piece| [piece.pages.start, piece.pages.end, piece.at_page]);
    let arrangement: Vec<u8> = numbers.flat_map(u64::to_le_bytes).collect();
    blake3::keyed_hash(snapshot.memory_seal.digest.as_bytes(), &arrangement)
}

#[derive(Debug)]
pub struct Frames {
    /// With the kernel's readahead off, since the loader reads just the frames that are needed.
    pub file: Arc<File>,
    pub list: FrameList,
    /// Where the first frame starts.
    start: u64,
}

impl Frames {
    /// Stores `frames`, whose bytes lie one after another in `stored`.
    pub fn write(
        path: &Path,
        snapshot: &Snapshot,
        packed: Option<&Packed>,
        page_cost: Option<PageCost>,
        frames: Vec<(Original, Frame)>,
        mut stored: File,
    ) -> Result<(), envelope::Error> {
        let list = FrameList { originals: originals_digest(snapshot, packed), page_cost, frames };
        let mut head = list.encode()?;
        head.resize(head.len().next_multiple_of(quickthaw_prefetch::to_usize(PAGE_SIZE)), 0);
        Ok(replace_file(path, |file| {
            file.write_all(&head)?;
            stored.rewind()?;
            io::copy(&mut stored, file)?;
            file.set_permissions(Permissions::from_mode(0o400))
        })?)
    }

    /// Fails unless the frames were made from the snapshot's memory, and from this packed copy.
    pub fn open(
        path: &Path,
        snapshot: &Snapshot,
        packed: Option<&Packed>,
    ) -> Result<Self, envelope::Error> {
        let mut file = open_regular(path)?;
        fadvise(&file, 0, None, Advice::Random).map_err(io::Error::from)?;
        let list = FrameList::decode(&file)?;
        let seal = &snapshot.memory_seal;
        let pieces = packed.map_or(&[][..], |packed| &packed.pieces);
        let packed_end = pieces.last().map_or(0, |last| last.stored_at().end);
        let is_inside = |(original, _): &(Original, _)| match *original {
            Original::Packed(pages) => pages.end <= packed_end,
            Original::Chunk(pages) => pages.end <= seal.all_pages().end,
        };
        if !seal.is_read()
            || list.originals != originals_digest(snapshot, packed)
            || !list.frames.iter().all(is_inside)
        {
            return Err(io::Error::other("it was made from other files").into());
        }
        let start = file.stream_position()?.next_multiple_of(PAGE_SIZE);
        Ok(Self { file: Arc::new(file), list, start })
    }

    /// Each frame, with the place of its bytes in the file.
    pub fn iter(&self) -> impl Iterator<Item = (Original, Frame, Range<u64>)> {
        self.list.frames.iter().scan(self.start, |next, &(original, frame)| {
            let start = std::mem::replace(next, *next + u64::from(frame.stored_bytes));
            Some((original, frame, start..*next))
        })
    }

    /// The same for two files only if each frame of them holds the same pages.
    pub fn digest(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(self.list.originals.as_bytes());
        for (original, frame) in &self.list.frames {
            hasher.update(&[u8::from(matches!(original, Original::Chunk(_)))]);
            hasher.update(&original.pages().start.to_le_bytes()).update(&frame.digest);
        }
        hasher.finalize()
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens_and_sizes_that_no_frame_has_are_refused() {
        let sample = || assert_whole("v1/frames", FrameList::load(&path("v1/frames")));
        let changes: [fn(&mut FrameList); 4] = [
            |list| list.frames[0].1.page_count = u32::MAX,
            |list| list.frames[0].1.stored_bytes = u32::MAX,
            |list| list.frames[1].0 = Original::Chunk(PageRange::new(1, 513)),
            |list| list.frames.push(list.frames[0]),
        ];
        for change in changes {
            let mut list = sample();
            change(&mut list);
            FrameList::decode(&list.encode().unwrap()[..]).unwrap_err();
        }
    }
}
