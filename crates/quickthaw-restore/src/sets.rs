//! FaaSnap's four kinds of page (its Table 1), as pure functions of a profile and a memory file.

use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_vm::layout::MAX_RANGES_PER_LAYER;
use serde::{Deserialize, Serialize};

use crate::snapshot::MEMORY;

#[derive(Clone, Debug, Default)]
pub struct Sets {
    /// Touched and not zero: what is worth reading ahead.
    pub loading: PageSet,
    /// Not touched and not zero.
    pub cold: PageSet,
    /// Touched and zero: mostly memory that the guest allocates.
    pub released: PageSet,
    /// Neither.
    pub unused: PageSet,
}

/// The sizes of the [`Sets`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SetSizes {
    pub loading_bytes: u64,
    pub cold_bytes: u64,
    pub released_bytes: u64,
    pub unused_bytes: u64,
}

impl Sets {
    pub fn new(profile: Option<&Profile>, memory: &Seal) -> Self {
        let touched = profile.map(|profile| profile.pages_of(MEMORY)).unwrap_or_default();
        let zero = PageSet::from(memory.all_pages()).difference(&memory.nonzero);
        Self {
            loading: memory.nonzero.intersection(&touched),
            cold: memory.nonzero.difference(&touched),
            released: zero.intersection(&touched),
            unused: zero.difference(&touched),
        }
    }

    pub fn sizes(&self) -> SetSizes {
        SetSizes {
            loading_bytes: self.loading.bytes(),
            cold_bytes: self.cold.bytes(),
            released_bytes: self.released.bytes(),
            unused_bytes: self.unused.bytes(),
        }
    }
}

/// The working set without its zero pages, with regions up to `merge` pages apart joined, ordered
/// by each region's first group and then by address.
pub(crate) fn loading_set(profile: &Profile, nonzero: &PageSet, merge: u64) -> Vec<PageRange> {
    let regions = profile.pages_of(MEMORY).intersection(nonzero).bridged(merge);
    in_touch_order(regions.bounded(MAX_RANGES_PER_LAYER).iter(), profile)
}

/// Orders disjoint, ascending `ranges` by the earliest touch in each, and then by address.
pub fn in_touch_order(
    ranges: impl Iterator<Item = PageRange>,
    profile: &Profile,
) -> Vec<PageRange> {
    let mut timed: Vec<_> = ranges.map(|range| (u32::MAX, range)).collect();
    for extent in profile.extents_of(MEMORY) {
        let first = timed.partition_point(|(_, range)| range.end <= extent.pages.start);
        for (at, _) in
            timed[first..].iter_mut().take_while(|(_, range)| range.start < extent.pages.end)
        {
            *at = extent.at_micros.min(*at);
        }
    }
    timed.sort_unstable();
    timed.into_iter().map(|(_, range)| range).collect()
}
