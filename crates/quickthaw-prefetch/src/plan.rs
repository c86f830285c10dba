//! Pure functions from recorded extents to ordered read requests.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::pages::PAGES_PER_HUGE;
use crate::profile::Extent;
use crate::{FileId, PAGE_SIZE, PageRange, PageSet, tuning};

/// How a request reaches the page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// Asynchronous readahead into single pages, with no copy.
    Readahead,
    /// One aligned 2 MiB folio, where the file system has them. Cheaper to fill and to map.
    HugeFolio,
    /// The same with the kernel's readahead behind it, for a file that is wanted whole.
    Stream,
    /// A plain buffered read, with the kernel's own readahead behind it.
    Read,
    /// Readahead, started for the whole plan by one call where [`crate::in_kernel`] is loaded.
    InKernel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub file: FileId,
    pub pages: PageRange,
    pub method: Method,
}

/// How extents are combined and cut into requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// Gaps of up to this many pages are read through, because a second request would cost more.
    pub bridge: u64,
    pub max_request: u64,
    /// An aligned 2 MiB with at least this many wanted pages is read as one folio.
    pub huge_from: Option<u64>,
}

impl Shape {
    pub fn for_disk(disk: &Disk) -> Self {
        let per_latency = (disk.bytes_per_latency() / PAGE_SIZE).next_power_of_two();
        Self {
            bridge: tuning::clamp(disk.bytes_per_request_slot() / PAGE_SIZE, tuning::BRIDGE_PAGES),
            max_request: tuning::clamp(per_latency, tuning::REQUEST_PAGES),
            huge_from: Some(tuning::HUGE_FOLIO_FROM_PAGES),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub requests: Vec<Request>,
}

impl Plan {
    /// Requests of the given shape, each placed by the earliest extent that it serves.
    pub fn shaped(extents: &[Extent], shape: Shape) -> Self {
        let mut requests = Vec::new();
        for (file, wanted) in pages_by_file(extents) {
            let huge = shape.huge_from.map(|from| dense_chunks(&wanted, from)).unwrap_or_default();
            let small = wanted.bridged(shape.bridge).difference(&huge);
            let request = |method| move |pages| Request { file, pages, method };
            let folios = huge.iter().flat_map(|range| range.chunks(PAGES_PER_HUGE));
            requests.extend(folios.map(request(Method::HugeFolio)));
            let pieces = small.iter().flat_map(|range| range.chunks(shape.max_request));
            requests.extend(pieces.map(request(Method::Readahead)));
        }
        Self::by_first_touch(requests, extents)
    }

    /// Whole ranges, each placed by the earliest extent in it. Only gaps of `bridge` are filled.
    pub fn contiguous(extents: &[Extent], bridge: u64) -> Self {
        let mut requests = Vec::new();
        for (file, wanted) in pages_by_file(extents) {
            let request = |pages| Request { file, pages, method: Method::Readahead };
            requests.extend(wanted.bridged(bridge).iter().map(request));
        }
        Self::by_first_touch(requests, extents)
    }

    /// The given ranges of one file, in the given order.
    pub fn listed(
        file: FileId,
        ranges: impl IntoIterator<Item = PageRange>,
        method: Method,
    ) -> Self {
        Self { requests: ranges.into_iter().map(|pages| Request { file, pages, method }).collect() }
    }

    /// The same, with each range that is one aligned 2 MiB read as a folio.
    pub fn in_place(file: FileId, ranges: &[PageRange]) -> Self {
        let request = |pages: PageRange| {
            let is_folio = pages.len() == PAGES_PER_HUGE;
            Request {
                file,
                pages,
                method: if is_folio { Method::HugeFolio } else { Method::Readahead },
            }
        };
        let parts = ranges.iter().flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE));
        Self { requests: parts.map(request).collect() }
    }

    /// Cuts requests to at most `pages`, keeping their order.
    pub fn chunked(self, pages: u64) -> Self {
        let cut =
            |whole: Request| whole.pages.chunks(pages).map(move |pages| Request { pages, ..whole });
        Self { requests: self.requests.into_iter().flat_map(cut).collect() }
    }

    /// Keeps the earliest requests that fit into `budget` bytes.
    pub fn within(mut self, budget: u64) -> Self {
        let mut total = 0;
        let fits = |request: &&Request| {
            total += request.pages.bytes();
            total <= budget
        };
        self.requests.truncate(self.requests.iter().take_while(fits).count());
        self
    }

    pub fn bytes(&self) -> u64 {
        self.requests.iter().map(|request| request.pages.bytes()).sum()
    }

    pub fn pages_of(&self, file: FileId) -> PageSet {
        self.requests.iter().filter(|r| r.file == file).map(|request| request.pages).collect()
    }

    /// Orders disjoint requests, and drops those that serve no extent.
    fn by_first_touch(mut requests: Vec<Request>, extents: &[Extent]) -> Self {
        requests.sort_unstable_by_key(|request| (request.file, request.pages));
        let mut placed = vec![false; requests.len()];
        let mut ordered = Vec::with_capacity(requests.len());
        for extent in extents {
            let start = (extent.file, extent.pages.start);
            let first = requests.partition_point(|r| (r.file, r.pages.end) <= start);
            for (request, placed) in requests[first..].iter().zip(&mut placed[first..]) {
                if (request.file, request.pages.start) >= (extent.file, extent.pages.end) {
                    break;
                }
                if !std::mem::replace(placed, true) {
                    ordered.push(*request);
                }
            }
        }
        Self { requests: ordered }
    }
}

fn pages_by_file(extents: &[Extent]) -> impl Iterator<Item = (FileId, PageSet)> + use<> {
    let mut by_file = BTreeMap::<FileId, Vec<PageRange>>::new();
    for extent in extents {
        by_file.entry(extent.file).or_default().push(extent.pages);
    }
    by_file.into_iter().map(|(file, ranges)| (file, ranges.into()))
}

/// The aligned 2 MiB chunks in which `wanted` has at least `threshold` pages.
pub fn dense_chunks(wanted: &PageSet, threshold: u64) -> PageSet {
    let mut pieces =
        wanted.iter().flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE)).peekable();
    let mut dense = PageSet::default();
    while let Some(first) = pieces.next() {
        let chunk = first.widened(PAGES_PER_HUGE);
        let rest = std::iter::from_fn(|| pieces.next_if(|piece| piece.start < chunk.end));
        if first.len() + rest.map(PageRange::len).sum::<u64>() >= threshold {
            dense.insert(chunk);
        }
    }
    dense
}
