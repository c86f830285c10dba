//! Ranges and sets of page numbers within one file.

use serde::{Deserialize, Serialize};

pub const PAGE_SIZE: u64 = 4096;

/// Pages in the 2 MiB that one huge page-table entry covers.
pub const PAGES_PER_HUGE: u64 = 512;

/// No file is larger than this many pages, so byte offsets cannot overflow.
pub const MAX_PAGE: u64 = 1 << 40;

/// The pages `start..end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PageRange {
    pub start: u64,
    pub end: u64,
}

impl PageRange {
    pub const fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    pub const fn single(page: u64) -> Self {
        Self::new(page, page + 1)
    }

    /// Every page that holds one of the `len` bytes at `offset`.
    pub const fn covering(offset: u64, len: u64) -> Self {
        Self::new(offset / PAGE_SIZE, (offset + len).div_ceil(PAGE_SIZE))
    }

    pub const fn len(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    pub const fn is_empty(self) -> bool {
        self.end <= self.start
    }

    pub const fn offset(self) -> u64 {
        self.start * PAGE_SIZE
    }

    pub const fn bytes(self) -> u64 {
        self.len() * PAGE_SIZE
    }

    /// The pages in both ranges; may be empty.
    pub fn overlap(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The smallest range that holds this one and starts and ends at multiples of `pages`.
    pub const fn widened(self, pages: u64) -> Self {
        Self::new(self.start - self.start % pages, self.end.next_multiple_of(pages))
    }

    /// Cuts the range at every multiple of `pages`.
    pub fn split_at_multiples(self, pages: u64) -> impl Iterator<Item = Self> {
        (self.start / pages..self.end.div_ceil(pages))
            .map(move |index| self.overlap(Self::new(index * pages, (index + 1) * pages)))
            .filter(|piece| !piece.is_empty())
    }

    /// Cuts the range into pieces of `pages`, and a shorter last one.
    pub fn chunks(self, pages: u64) -> impl Iterator<Item = Self> {
        (self.start..self.end)
            .step_by(crate::to_usize(pages))
            .map(move |start| Self::new(start, self.end.min(start + pages)))
    }
}

/// A set of pages, held as sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<PageRange>")]
pub struct PageSet(Vec<PageRange>);

impl PageSet {
    pub fn ranges(&self) -> &[PageRange] {
        &self.0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = PageRange> + '_ {
        self.0.iter().copied()
    }

    pub fn pages(&self) -> u64 {
        self.iter().map(PageRange::len).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.pages() * PAGE_SIZE
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, page: u64) -> bool {
        self.within(PageRange::single(page)).next().is_some()
    }

    /// The parts of `window` that are in the set.
    pub fn within(&self, window: PageRange) -> impl Iterator<Item = PageRange> + '_ {
        let first = self.0.partition_point(|range| range.end <= window.start);
        self.0[first..].iter().map(move |range| range.overlap(window)).take_while(|r| !r.is_empty())
    }

    /// The parts of `window` that are not in the set.
    pub fn gaps(&self, window: PageRange) -> impl Iterator<Item = PageRange> + '_ {
        let mut from = window.start;
        self.within(window)
            .chain([PageRange::new(window.end, window.end)])
            .map(move |held| PageRange::new(std::mem::replace(&mut from, held.end), held.start))
            .filter(|gap| !gap.is_empty())
    }

    /// Adds `range`. Cheapest in ascending order.
    pub fn insert(&mut self, range: PageRange) {
        if range.is_empty() {
            return;
        }
        let first = self.0.partition_point(|held| held.end < range.start);
        let last = self.0.partition_point(|held| held.start <= range.end);
        let joined = self.0[first..last].iter().fold(range, |joined, held| {
            PageRange::new(joined.start.min(held.start), joined.end.max(held.end))
        });
        self.0.splice(first..last, [joined]);
    }

    pub fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let mut rest = other.ranges();
        let mut shared = Vec::new();
        for range in self.iter() {
            rest = from_page(rest, range.start);
            let met = rest.iter().take_while(|held| held.start < range.end);
            shared.extend(met.map(|held| held.overlap(range)));
        }
        Self(shared)
    }

    pub fn difference(&self, other: &Self) -> Self {
        let (Some(first), Some(last)) = (self.0.first(), self.0.last()) else {
            return Self::default();
        };
        self.intersection(&Self(other.gaps(PageRange::new(first.start, last.end)).collect()))
    }

    /// Fills every gap of at most `gap` pages.
    pub fn bridged(&self, gap: u64) -> Self {
        Self::join(self.0.clone(), gap)
    }

    /// Fills the smallest gaps until at most `limit` ranges are left (at least one).
    pub fn bounded(&self, limit: usize) -> Self {
        let excess = self.0.len().saturating_sub(limit.max(1));
        if excess == 0 {
            return self.clone();
        }
        let mut gaps = self.inner_gaps();
        gaps.select_nth_unstable_by_key(excess - 1, |gap| (gap.len(), gap.start));
        self.iter().chain(gaps[..excess].iter().copied()).collect()
    }

    /// Fills the smallest gaps, with at most `pages` in all.
    pub fn padded(&self, mut pages: u64) -> Self {
        let mut gaps = self.inner_gaps();
        gaps.sort_unstable_by_key(|gap| (gap.len(), gap.start));
        let fits =
            |gap: &PageRange| pages.checked_sub(gap.len()).map(|left| pages = left).is_some();
        self.iter().chain(gaps.into_iter().take_while(fits)).collect()
    }

    fn inner_gaps(&self) -> Vec<PageRange> {
        self.0.windows(2).map(|pair| PageRange::new(pair[0].end, pair[1].start)).collect()
    }

    fn join(mut sorted: Vec<PageRange>, gap: u64) -> Self {
        sorted.dedup_by(|next, kept| {
            let close = next.start <= kept.end.saturating_add(gap);
            if close {
                kept.end = kept.end.max(next.end);
            }
            close
        });
        Self(sorted)
    }
}

/// Skips the sorted `ranges` that end before `page`. The time grows with how many those are, and not
/// with how many are left.
fn from_page(ranges: &[PageRange], page: u64) -> &[PageRange] {
    let mut reach = 1;
    while reach < ranges.len() && ranges[reach].end <= page {
        reach *= 2;
    }
    &ranges[ranges[..reach.min(ranges.len())].partition_point(|range| range.end <= page)..]
}

impl From<Vec<PageRange>> for PageSet {
    fn from(mut ranges: Vec<PageRange>) -> Self {
        ranges.retain_mut(|range| {
            range.end = range.end.min(MAX_PAGE);
            !range.is_empty()
        });
        // This sort merges runs that are in order, so a union takes linear time.
        ranges.sort();
        Self::join(ranges, 0)
    }
}

impl From<PageRange> for PageSet {
    fn from(range: PageRange) -> Self {
        vec![range].into()
    }
}

impl FromIterator<PageRange> for PageSet {
    fn from_iter<I: IntoIterator<Item = PageRange>>(ranges: I) -> Self {
        Vec::from_iter(ranges).into()
    }
}

/// Consecutive `items` in groups of at most `limit` pages. No item may be larger than that.
pub fn grouped<T>(
    items: impl IntoIterator<Item = T>,
    limit: u64,
    pages: fn(&T) -> u64,
) -> Vec<Vec<T>> {
    let mut groups = Vec::<Vec<T>>::new();
    let mut room = 0;
    for item in items {
        let length = pages(&item);
        match groups.last_mut().filter(|_| length <= room) {
            Some(group) => group.push(item),
            None => {
                groups.push(vec![item]);
                room = limit;
            }
        }
        room -= length;
    }
    groups
}
