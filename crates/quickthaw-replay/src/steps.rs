//! Steps: reads of one file that one thread makes together.

use alloc::vec::Vec;
use core::ops::Range;

use crate::files::{Opened, bytes_of, start_reading, wait_for};
use crate::plan::{Method, Read};
use crate::sys;

/// Reads that follow each other are one step up to this size.
pub const STEP_PAGES: u32 = 128;
/// A plan ends here, which keeps its sums within 32 bits.
const MAX_PAGES: u32 = 1 << 31;

#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub reads: Range<usize>,
    pub pages: u32,
    /// The pages of all steps before it.
    pub earlier: u32,
}

pub fn of(reads: &[Read]) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::with_capacity(reads.len());
    for (index, read) in reads.iter().enumerate() {
        let pages = read.pages.end - read.pages.start;
        let earlier = steps.last().map_or(0, |step| step.earlier + step.pages);
        if earlier > MAX_PAGES {
            break;
        }
        if let Some(step) = steps.last_mut()
            && let first = &reads[step.reads.start]
            && (read.file, read.method) == (first.file, Method::Pages)
        {
            // Another thread's single pages would keep the folios from being large.
            let is_part = first.method == Method::Folios
                && first.pages.start <= read.pages.start
                && read.pages.end <= first.pages.end;
            if is_part || first.method == Method::Pages && step.pages + pages <= STEP_PAGES {
                step.pages += if is_part { 0 } else { pages };
                step.reads.end += 1;
                continue;
            }
        }
        steps.push(Step { reads: index..index + 1, pages, earlier });
    }
    steps
}

/// Starts `reads`, which are all of one file. Returns whether it has also waited for them.
pub fn load(opened: &Opened, reads: &[Read]) -> bool {
    let Opened { file, size, has_large_folios } = opened;
    let mut has_waited = false;
    for read in reads {
        let Range { start, end } = bytes_of(&read.pages);
        match read.method {
            Method::Pages => start_reading(file, start..end.min(*size)),
            _ if !has_large_folios || start >= *size => {}
            Method::Folios => has_waited = sys::read_folios(file, start).is_ok(),
            Method::Filler => wait_for(file, read.pages.start.into()),
        }
    }
    has_waited
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folios_keep_their_parts_and_count_once() {
        let reads = [
            (0, 0..512, Method::Folios),
            (0, 0..200, Method::Pages),
            (0, 300..512, Method::Pages),
            (0, 600..601, Method::Pages),
            (0, 700..702, Method::Pages),
            (1, 0..1, Method::Pages),
        ];
        let steps = of(&reads.map(|(file, pages, method)| Read { file, pages, method }));
        let expected = [(0..3, 512, 0), (3..5, 3, 512), (5..6, 1, 515)];
        assert_eq!(steps, expected.map(|(reads, pages, earlier)| Step { reads, pages, earlier }));
    }
}
