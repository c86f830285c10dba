//! The second tier: what other inputs than the recorded ones are likely to need. It is pure.

use std::collections::BTreeMap;

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::dense_chunks;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, PageSet, tuning};

use crate::snapshot::MEMORY;

/// The 2 MiB whose pages differ from run to run, those that differ most first. After them come the
/// untouched ones that lie among them, as in a table that is read at random.
pub fn input_dependent(profile: &Profile, nonzero: &PageSet) -> Vec<PageRange> {
    let runs = profile.runs.clamp(1, u32::BITS);
    // What a single run has touched foretells what the next one will find missing.
    let rare = profile.extents_of(MEMORY).filter(|e| runs > 1 && e.seen.count_ones() * 2 <= runs);
    let mut counts = BTreeMap::<PageRange, u64>::new();
    for extent in rare {
        for part in nonzero.within(extent.pages).flat_map(|r| r.split_at_multiples(PAGES_PER_HUGE))
        {
            *counts.entry(part.widened(PAGES_PER_HUGE)).or_default() +=
                part.len() * u64::from(extent.seen.count_ones());
        }
    }
    counts.retain(|_, count| *count >= tuning::VARYING_PAGES_PER_RUN * u64::from(runs));
    let varying: PageSet = counts.keys().copied().collect();
    let among = varying.bridged(4 * PAGES_PER_HUGE).difference(&varying);
    let mut chunks: Vec<_> = counts.into_iter().collect();
    chunks.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let among = chunks_of(&among.intersection(&dense_chunks(nonzero, 1)));
    chunks.into_iter().map(|(chunk, _)| chunk).chain(among).collect()
}

pub fn chunks_of(whole_chunks: &PageSet) -> Vec<PageRange> {
    whole_chunks.iter().flat_map(|range| range.chunks(PAGES_PER_HUGE)).collect()
}
