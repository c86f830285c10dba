//! The pure parts, against a model that holds single pages.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quickthaw_prefetch::plan::{Method, Plan, Shape};
use quickthaw_prefetch::profile::{Extent, FileRecord, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet};
use quickthaw_sys::envelope::Format;

fn range() -> impl Strategy<Value = PageRange> {
    let length = prop_oneof![8 => 0..12u64, 1 => 300..700u64];
    (0..3000u64, length).prop_map(|(start, length)| PageRange::new(start, start + length))
}

fn run() -> impl Strategy<Value = Vec<Extent>> {
    let touch = |(file, pages, ms)| Extent::touch(file, pages, Duration::from_millis(ms * 2));
    vec(((0..2usize).prop_map(FileId::new), range(), 0..50u64).prop_map(touch), 0..40)
}

fn profile(touches: &[Extent]) -> Profile {
    let mut files = vec![FileRecord::named("a"), FileRecord::named("b\n")];
    files.iter_mut().for_each(|file| file.identity.size = 4000 * PAGE_SIZE);
    Profile::from_run("test", files, touches.to_vec())
}

fn pages(ranges: impl IntoIterator<Item = PageRange>) -> BTreeSet<u64> {
    ranges.into_iter().flat_map(|range| range.start..range.end).collect()
}

fn first_touches(extents: &[Extent]) -> BTreeMap<(FileId, u64), u32> {
    let mut first = BTreeMap::new();
    for extent in extents {
        for page in extent.pages.start..extent.pages.end {
            let at = first.entry((extent.file, page)).or_insert(extent.at_micros);
            *at = extent.at_micros.min(*at);
        }
    }
    first
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn set_algebra_matches_the_model(a in vec(range(), 0..30), b in vec(range(), 0..30)) {
        let (set_a, set_b) = (PageSet::from(a.clone()), PageSet::from(b.clone()));
        let mut inserted = PageSet::default();
        a.iter().for_each(|&range| inserted.insert(range));
        prop_assert_eq!(&inserted, &set_a);
        let (a, b) = (pages(a), pages(b));
        prop_assert_eq!(pages(set_a.union(&set_b).iter()), &a | &b);
        prop_assert_eq!(pages(set_a.intersection(&set_b).iter()), &a & &b);
        prop_assert_eq!(pages(set_a.difference(&set_b).iter()), &a - &b);
    }

    #[test]
    fn bounding_and_bridging_only_add(ranges in vec(range(), 0..60), limit in 1..20usize, gap in 0..40u64) {
        let set = PageSet::from(ranges);
        let (bounded, bridged) = (set.bounded(limit), set.bridged(gap));
        prop_assert_eq!(bounded.ranges().len(), limit.min(set.ranges().len()));
        prop_assert!(set.difference(&bounded).is_empty() && set.difference(&bridged).is_empty());
        prop_assert!(bridged.ranges().windows(2).all(|pair| pair[1].start - pair[0].end > gap));
        prop_assert!(bridged.difference(&set).iter().all(|filled| filled.len() <= gap));
    }

    #[test]
    fn padding_spends_its_allowance_on_the_smallest_gaps(ranges in vec(range(), 0..60), pages in 0..400u64) {
        let set = PageSet::from(ranges);
        let padded = set.padded(pages);
        let (filled, left) = (padded.difference(&set), padded.bounded(1).difference(&padded));
        prop_assert!(set.difference(&padded).is_empty() && filled.pages() <= pages);
        prop_assert!(left.iter().all(|gap| filled.pages() + gap.len() > pages));
        prop_assert!(left.iter().all(|gap| filled.iter().all(|small| small.len() <= gap.len())));
    }

    #[test]
    fn merging_keeps_each_page_at_its_earliest_time(a in run(), b in run()) {
        let merged = profile(&a).merged(&profile(&b));
        prop_assert_eq!(first_touches(&merged.extents), first_touches(&[a, b].concat()));
        prop_assert!(merged.extents.is_sorted_by_key(|extent| extent.at_micros));
        prop_assert_eq!(Profile::decode(&merged.encode().unwrap()[..]).unwrap(), merged);
    }

    #[test]
    fn pages_that_stop_being_touched_age_out(once in run(), always in run()) {
        let always = profile(&always);
        let aged = (0..32).fold(profile(&once), |merged, _| merged.merged(&always));
        prop_assert_eq!(aged.bytes(), always.bytes());
    }

    #[test]
    fn a_damaged_profile_is_refused(touches in run(), at: prop::sample::Index, flip in 1..=255u8) {
        let mut bytes = profile(&touches).encode().unwrap();
        let at = at.index(bytes.len());
        prop_assert!(Profile::decode(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(Profile::decode(&bytes[..]).is_err());
    }

    #[test]
    fn plans_read_each_page_once_and_in_order(
        touches in run(), bridge in 0..40u64, max_request in 1..600u64, huge_from in prop::option::of(1..512u64),
    ) {
        let profile = profile(&touches);
        let first = first_touches(&profile.extents);
        let plan = Plan::shaped(&profile.extents, Shape { bridge, max_request, huge_from });
        let (mut read, mut times) = (BTreeSet::new(), Vec::new());
        for request in &plan.requests {
            let PageRange { start, end } = request.pages;
            prop_assert!((start..end).all(|page| read.insert((request.file, page))));
            match request.method {
                Method::HugeFolio => prop_assert_eq!((start % 512, end - start), (0, 512)),
                _ => prop_assert!(end - start <= max_request),
            }
            times.push(first.range((request.file, start)..(request.file, end)).map(|(_, at)| at).min());
        }
        prop_assert!(first.keys().all(|page| read.contains(page)));
        prop_assert!(times.is_sorted() && !times.contains(&None));
        prop_assert!(plan.within(1 << 20).bytes() <= 1 << 20);
        prop_assert_eq!(Plan::contiguous(&profile.extents, 0).bytes(), profile.bytes());
    }
}
