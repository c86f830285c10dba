//! How a VM gets the pages in which its snapshot differs from the base.
//!
//! The last run's are unpacked straight into its memory, since it is likely to write them again.
//! Older ones are mapped from plain copies of their blobs, so they cost nothing until they are touched.

use std::fs::File;

use quickthaw_pages::overlay::Extent;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_vm::layout::Piece;

/// Each mapping splits another, and a process has 65,530 by default. A balloon needs some too.
const MAX_MAPPINGS: usize = 16_384;

#[derive(Debug, Default)]
pub struct OwnPages {
    pub all: PageSet,
    pub anonymous: PageSet,
    pub mapped: Vec<(File, Vec<Piece>)>,
    pub unpacked: Vec<Extent>,
    /// Zeros that are written over the base's pages, for lack of mappings.
    pub cleared: PageSet,
}

impl OwnPages {
    /// `plain` has the plain copy of each blob, if there is one.
    pub fn plan(extents: Vec<Extent>, zeroed: &PageSet, plain: Vec<Option<File>>) -> Self {
        Self::within(MAX_MAPPINGS, extents, zeroed, plain)
    }

    fn within(
        limit: usize,
        extents: Vec<Extent>,
        zeroed: &PageSet,
        plain: Vec<Option<File>>,
    ) -> Self {
        let all = extents.iter().map(|extent| extent.pages).chain(zeroed.iter()).collect();
        let (mut mappable, mut unpacked): (Vec<_>, Vec<_>) =
            extents.into_iter().partition(|extent| plain[extent.blob].is_some());
        // Frames end in the middle of a run of pages, and its mapping need not.
        let continues = |a: &Extent, b: &Extent| {
            (a.blob, a.pages.end, a.in_blob + a.pages.len()) == (b.blob, b.pages.start, b.in_blob)
        };
        let span =
            |run: &[Extent]| PageRange::new(run[0].pages.start, run[run.len() - 1].pages.end);
        let mut runs: Vec<&mut [Extent]> = mappable.chunk_by_mut(continues).collect();
        runs.sort_by_key(|run| std::cmp::Reverse(span(run).len()));
        let mut pieces = vec![Vec::new(); plain.len()];
        let count = runs.len().min(limit / 2);
        for run in &runs[..count] {
            pieces[run[0].blob].push(Piece { pages: span(run), at_page: run[0].in_blob });
        }
        unpacked.extend(runs[count..].iter().flat_map(|run| run.iter()));

        let written: PageSet =
            unpacked.iter().map(|extent| extent.pages).chain(zeroed.iter()).collect();
        let mut anonymous = written.ranges().to_vec();
        anonymous.sort_by_key(|range| std::cmp::Reverse(range.len()));
        anonymous.truncate(limit - count);
        let anonymous = PageSet::from(anonymous);
        let mapped =
            plain.into_iter().zip(pieces).filter_map(|(file, pieces)| Some((file?, pieces)));
        Self {
            all,
            cleared: zeroed.difference(&anonymous),
            anonymous,
            mapped: mapped.filter(|(_, pieces)| !pieces.is_empty()).collect(),
            unpacked,
        }
    }

    /// The pages that are written over the base's, which have to be read first.
    pub fn overwritten(&self) -> PageSet {
        let written: PageSet = self.unpacked.iter().map(|extent| extent.pages).collect();
        written.difference(&self.anonymous).union(&self.cleared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_page_is_settled_once_however_few_mappings_there_are() {
        let extent = |n: u64| Extent {
            pages: PageRange::new(10 * n, 10 * n + 1 + n % 7),
            blob: usize::from(n.is_multiple_of(3)),
            frame: 0,
            in_frame: 0,
            in_blob: 100 * n,
        };
        let zeroed: PageSet = (0..50).map(|n| PageRange::single(10 * n + 8)).collect();
        for limit in [0, 9, 60, 1000] {
            let plain = vec![Some(tempfile::tempfile().unwrap()), None];
            let own = OwnPages::within(limit, (0..50).map(extent).collect(), &zeroed, plain);
            let pieces: Vec<_> = own.mapped.iter().flat_map(|(_, pieces)| pieces).collect();
            assert!(pieces.len() + own.anonymous.ranges().len() <= limit);
            assert!(pieces.iter().all(|piece| piece.at_page == 10 * piece.pages.start));
            let mut settled: Vec<_> = pieces.iter().map(|piece| piece.pages).collect();
            settled.extend(own.unpacked.iter().map(|extent| extent.pages));
            settled.extend(own.cleared.iter().chain(zeroed.intersection(&own.anonymous).iter()));
            assert_eq!(settled.iter().map(|range| range.len()).sum::<u64>(), own.all.pages());
            assert_eq!(PageSet::from(settled), own.all);
            assert_eq!(own.overwritten().is_empty(), limit == 1000);
        }
    }
}
