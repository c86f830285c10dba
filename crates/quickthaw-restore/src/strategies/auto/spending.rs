//! How much memory that cannot be reclaimed a clone is given, ahead of its guest's own writes.
//!
//! That is its private huge pages, its copied pages, and the zeros where one write takes 2 MiB. All of
//! it must be [claimed](quickthaw_vm::claim) from the host's allowance.

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Plan, dense_chunks};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::OrLog;
use quickthaw_vm::claim::{Allowance, Claim};

use super::classify::MemoryMap;
use super::tiers::chunks_of;
use crate::snapshot::MEMORY;

/// A map that keeps within what was claimed for it.
#[derive(Debug)]
pub struct Granted {
    /// Its `huge` pages are those of files alone.
    pub map: MemoryMap,
    pub huge_zeros: PageSet,
    pub claim: Option<Claim>,
    pub is_refused: bool,
}

/// Grants `first`, or else `second`, or else the last of them without any private memory.
///
/// `zeros` is the anonymous part of guest memory. Without an allowance, nothing can be claimed.
pub fn grant(
    first: MemoryMap,
    second: Option<MemoryMap>,
    zeros: &PageSet,
    allowance: Option<&Allowance>,
) -> Granted {
    let mut map = first;
    let huge_zeros = map.huge.intersection(zeros);
    map.huge = map.huge.difference(zeros);
    let copied = map.faults.as_ref().map(|faults| faults.written.clone()).unwrap_or_default();
    let recorded = dense_chunks(&copied, 1).intersection(&huge_zeros);
    let speculative = huge_zeros.difference(&recorded);
    let needed = map.private_bytes() + recorded.difference(&copied).bytes();
    if needed == 0 && speculative.is_empty() {
        return Granted { map, huge_zeros, claim: None, is_refused: false };
    }

    let claim = allowance.and_then(|allowance| {
        allowance.claim(needed, speculative.bytes()).or_log("claim private memory")?
    });
    match (claim, second) {
        (Some(claim), _) => {
            let huge_zeros =
                recorded.union(&nearest(&speculative, &recorded, claim.speculative_bytes));
            Granted { map, huge_zeros, claim: Some(claim), is_refused: false }
        }
        (None, Some(second)) => {
            Granted { is_refused: true, ..grant(second, None, zeros, allowance) }
        }
        (None, None) => {
            let chunks = Plan::in_place(MEMORY, &std::mem::take(&mut map.private_huge));
            map.plan.requests.splice(..0, chunks.requests);
            map.faults.iter_mut().for_each(|faults| faults.drop_copies());
            Granted { map, huge_zeros: PageSet::default(), claim: None, is_refused: true }
        }
    }
}

/// Up to `bytes` of `chunks`, nearest to `used` first. A guest's allocator goes on where it has stopped.
fn nearest(chunks: &PageSet, used: &PageSet, bytes: u64) -> PageSet {
    let used = used.ranges();
    let distance = |chunk: &PageRange| {
        let next = used.partition_point(|range| range.start < chunk.start);
        let neighbours = &used[next.saturating_sub(1)..used.len().min(next + 1)];
        let gap = |range: &PageRange| range.start.max(chunk.start) - range.end.min(chunk.end);
        neighbours.iter().map(gap).min()
    };
    let mut chunks = chunks_of(chunks);
    chunks.sort_by_cached_key(distance);
    chunks.truncate(to_usize(bytes / (PAGES_PER_HUGE * PAGE_SIZE)));
    chunks.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::populate::Faults;

    fn chunks(start: u64, end: u64) -> PageSet {
        PageRange::new(start * PAGES_PER_HUGE, end * PAGES_PER_HUGE).into()
    }

    /// Its guest writes one page of the zeros, which are chunks 100 to 200.
    fn map(private_huge_pages: u64) -> MemoryMap {
        let written = PageRange::single(150 * PAGES_PER_HUGE);
        MemoryMap {
            private_huge: chunks_of(&chunks(0, private_huge_pages)),
            huge: chunks(100, 200),
            faults: Some(Faults {
                written: written.into(),
                allocated: vec![written],
                ..Faults::default()
            }),
            ..MemoryMap::default()
        }
    }

    #[test]
    fn clones_get_less_and_then_nothing_as_the_allowance_runs_out() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let allowance = Allowance { path: file.path().into(), bytes: chunks(0, 30).bytes() };
        let next = || grant(map(10), Some(map(4)), &chunks(100, 200), Some(&allowance));
        let clones = [(); 4].map(|()| next());
        assert_eq!(clones.each_ref().map(|clone| clone.map.private_huge.len()), [10, 10, 4, 0]);
        assert_eq!(clones.each_ref().map(|clone| clone.is_refused), [false, false, true, true]);
        let zeros = [chunks(149, 152), chunks(150, 151), chunks(150, 151), PageSet::default()];
        assert_eq!(clones.each_ref().map(|clone| clone.huge_zeros.clone()), zeros);

        // The last one finds its pages in the page cache instead.
        let last = &clones[3].map;
        assert_eq!((last.private_bytes(), last.plan.pages_of(MEMORY)), (0, chunks(0, 4)));
        drop(clones);
        assert_eq!(next().map.private_huge.len(), 10);
    }
}
