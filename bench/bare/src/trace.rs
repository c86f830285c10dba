//! What the guest touches, and what it must then answer.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, sparse};
use serde::{Deserialize, Serialize};

const MAX_RUN_PAGES: u64 = 0x7ff;

/// Pages of the image, of each of which the guest reads one word, or adds one to it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub pages: PageRange,
    pub writes: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trace(pub Vec<Run>);

impl Trace {
    /// The memory accesses of a recorded guest. A page that it wrote is written at its first touch.
    pub fn of(recording: &Profile) -> Self {
        let touched = recording.extents_of(FileId::FIRST).map(|extent| extent.pages);
        Self::writing(touched, &recording.files[FileId::FIRST].written)
    }

    /// Touches `ranges` in their order, and writes to those of their pages that are `written`.
    pub fn writing(ranges: impl IntoIterator<Item = PageRange>, written: &PageSet) -> Self {
        let mut runs = Vec::new();
        for range in ranges {
            let first = runs.len();
            runs.extend(written.within(range).map(|pages| Run { pages, writes: true }));
            runs.extend(written.gaps(range).map(|pages| Run { pages, writes: false }));
            runs[first..].sort_unstable_by_key(|run| run.pages);
        }
        runs.dedup_by(|next, kept| {
            let continues = (kept.pages.end, kept.writes) == (next.pages.start, next.writes);
            if continues {
                kept.pages.end = next.pages.end;
            }
            continues
        });
        Self(runs)
    }

    pub fn pages(&self) -> PageSet {
        self.0.iter().map(|run| run.pages).collect()
    }

    /// Four bytes a run, and an empty run at the end.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let words = self.0.iter().flat_map(|run| {
            let word =
                |part: PageRange| part.start << 12 | u64::from(run.writes) << 11 | part.len();
            run.pages.chunks(MAX_RUN_PAGES).map(word)
        });
        words.chain([0]).flat_map(|word| word.to_le_bytes().into_iter().take(4)).collect()
    }
}

/// Works one guest's answers out from the image.
#[derive(Debug)]
pub struct Oracle<'a> {
    file: &'a File,
    /// Where the image lies in the file.
    image: PageRange,
    /// How often the guest has written to each page.
    writes: HashMap<u64, u64>,
}

impl<'a> Oracle<'a> {
    /// For a guest that was just restored from this memory file.
    pub fn new(memory: &'a File) -> io::Result<Self> {
        let image = PageRange::new(crate::IMAGE_PAGE, memory.metadata()?.len() / PAGE_SIZE);
        Ok(Self { file: memory, image, writes: HashMap::new() })
    }

    pub fn play(&mut self, trace: &Trace) -> io::Result<u32> {
        let mut sum = 0;
        for run in &trace.0 {
            for page in run.pages.start..run.pages.end {
                let mut word = [0; 8];
                self.file.read_exact_at(&mut word, self.image.offset() + sampled_offset(page))?;
                let writes = self.writes.entry(page).or_default();
                sum = mix(sum, u64::from_le_bytes(word).wrapping_add(*writes));
                *writes += u64::from(run.writes);
            }
        }
        Ok(sum)
    }

    /// The answer to [`crate::EVERYTHING`].
    pub fn everything(&self) -> io::Result<u32> {
        let mut sum = 0;
        sparse::for_each_chunk(self.file, [self.image], |chunk, bytes| {
            let pages = bytes.as_chunks::<4096>().0;
            for (page, contents) in (chunk.start - self.image.start..).zip(pages) {
                let writes = self.writes.get(&page).copied().unwrap_or(0);
                let sampled = sampled_offset(page) % PAGE_SIZE / 8;
                for (index, word) in (0..).zip(contents.as_chunks().0) {
                    let added = if index == sampled { writes } else { 0 };
                    sum = mix(sum, u64::from_le_bytes(*word).wrapping_add(added));
                }
            }
            Ok(())
        })?;
        Ok(sum)
    }
}

/// Where the word that stands for a page lies in the image. It is elsewhere in each page.
fn sampled_offset(page: u64) -> u64 {
    page * PAGE_SIZE + page * 37 % (PAGE_SIZE / 8) * 8
}

#[expect(clippy::cast_possible_truncation, reason = "the two halves are added")]
fn mix(sum: u32, word: u64) -> u32 {
    sum.wrapping_mul(31).wrapping_add(word as u32).wrapping_add((word >> 32) as u32)
}
