//! For any memory image, profile and settings, the guest's memory equals the image byte for byte.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::{Strategy, any, prop_assert, prop_oneof};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::thaw;
use quickthaw_vm::{Memory, Restored};

use crate::fixture::Fixture;
use crate::guest;

const PAGES: u64 = 3000;
/// Most touches lie below this page, so that a long run above it can stay untouched.
const BUSY_PAGES: u64 = 1400;

fn ranges(below: u64) -> impl Strategy<Value = Vec<PageRange>> {
    let length = prop_oneof![10 => 1..6u64, 1 => 100..700u64];
    let range = move |(start, length)| PageRange::new(start, below.min(start + length));
    vec((0..below, length).prop_map(range), 0..60)
}

fn data() -> impl Strategy<Value = PageSet> {
    let table = prop_oneof![0..BUSY_PAGES, BUSY_PAGES..=PAGES];
    let with_table = |(ranges, start): (Vec<_>, _)| {
        ranges.into_iter().chain([PageRange::new(start, PAGES)]).collect()
    };
    (ranges(PAGES), table).prop_map(with_table)
}

fn switches(name: String, keys: &'static [&str]) -> impl Strategy<Value = String> {
    vec(any::<bool>(), keys.len()).prop_map(move |values| {
        let setting = |(key, on)| format!(",{key}={}", if on { "on" } else { "off" });
        name.clone() + &keys.iter().zip(values).map(setting).collect::<String>()
    })
}

fn strategy() -> impl Strategy<Value = String> {
    let packed = |merge| format!("faasnap,packed=on,merge={merge}");
    let auto = &["packed", "regions", "huge-folios", "huge-zeros", "follow"];
    prop_oneof![
        2 => (0..50u64).prop_flat_map(move |merge| {
            switches(packed(merge), &["groups", "regions", "concurrent"])
        }),
        1 => (0..50u64).prop_map(|merge| format!("faasnap,packed=off,merge={merge}")),
        4 => switches("auto".into(), auto),
    ]
}

fn has_private_pages(restored: &Restored) -> bool {
    let table = PageTable::of(restored.vm.process().id()).unwrap();
    restored.regions.iter().any(|region| {
        let addresses = PageRange::covering(region.address, region.pages.bytes());
        !table.find(addresses, Entry::is_private).unwrap().is_empty()
    })
}

#[test]
fn mapped_memory_equals_the_image() {
    let config = Config {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let touched = prop_oneof![3 => ranges(BUSY_PAGES), 1 => ranges(PAGES)];
    let cases = (data(), touched, ranges(PAGES), 1..PAGES, strategy());
    let streamed = Cell::new(0);
    let copied_ahead = Cell::new(0);
    let outcome =
        TestRunner::new(config).run(&cases, |(data, touched, written, split, strategy)| {
            let fixture = Fixture::new(PAGES, &data).with_profile(touched, &written.into());
            let recipe = fixture.prepare(&strategy).recipe(&fixture.snapshot).unwrap();
            prop_assert!(recipe.warnings.is_empty(), "{:?}", recipe.warnings);
            let (Memory::Layered(layout) | Memory::PreferLayered(layout)) = &recipe.memory else {
                panic!("no layers")
            };
            streamed.set(streamed.get() + u32::from(!layout.streamed.is_empty()));

            let spawn = || guest::spawn_split(&fixture.snapshot, split);
            let mut thawed = thaw(|| Ok(recipe), spawn).unwrap();
            thawed.wait_until_prefetched();
            copied_ahead.set(copied_ahead.get() + u32::from(has_private_pages(&thawed.restored)));
            prop_assert!(
                guest::dump(&mut *thawed.restored.vm, fixture.image.len()) == fixture.image
            );
            Ok(())
        });
    outcome.unwrap();
    assert!(streamed.get() >= 5, "only {} cases had a streamed run", streamed.get());
    assert!(copied_ahead.get() >= 5, "the populator wrote in only {} cases", copied_ahead.get());
}
