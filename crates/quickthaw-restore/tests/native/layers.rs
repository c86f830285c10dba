//! For any memory image, profile and settings, the guest's memory equals the image byte for byte.

use std::cell::Cell;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::{Just, Strategy, any, prop_assert, prop_oneof};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, cache, to_usize};
use quickthaw_restore::thaw;
use quickthaw_vm::{Memory, Restored};

use crate::fixture::{Fixture, GP3, costs};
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
        2 => switches("auto,packed=on".into(), &["private-huge", "share", "second-tier", "regions"]),
        3 => Just("auto,packed=on".to_owned()),
    ]
}

fn has_private_pages(restored: &Restored) -> bool {
    let table = PageTable::of(restored.vm.process().id()).unwrap();
    restored.layered.regions.iter().any(|region| {
        let addresses = PageRange::covering(region.address, region.pages.bytes());
        !table.find(addresses, Entry::is_private).unwrap().is_empty()
    })
}

#[test]
fn mapped_memory_equals_the_image() {
    let config = Config {
        cases: 120,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let touched = prop_oneof![3 => ranges(BUSY_PAGES), 1 => ranges(PAGES)];
    let kvm = option::weighted(0.7, (4..60u64, prop_oneof![Just(1), Just(8)]));
    let load = (prop_oneof![1..PAGES, Just(1024), Just(PAGES)], vec(0..BUSY_PAGES, 0..8));
    let written = prop_oneof![ranges(PAGES), ranges(BUSY_PAGES / 3)];
    // On a slow disk, with this byte of the frames damaged, if they have so many.
    let slow = option::weighted(0.4, prop_oneof![4096..6000u64, Just(u64::MAX)]);
    let cases = (data(), touched, written, load, strategy(), kvm, slow);
    let [decoded, decoded_around_writes, decoded_huge, damaged] = [(); 4].map(|()| Cell::new(0));
    let [filled, merged, whole_folios] = [(); 3].map(|()| Cell::new(0));
    let streamed = Cell::new(0);
    let copied_ahead = Cell::new(0);
    let outcome = TestRunner::new(config).run(
        &cases,
        |(data, touched, written, load, strategy, kvm, slow)| {
            let (split, restored) = load;
            let mut fixture = Fixture::new(PAGES, &data).with_profile(touched, &written.into());
            if let Some((fault_us, neighbours)) = kvm {
                fixture = fixture.with_costs(costs(fault_us, neighbours));
            }
            let frames = fixture.snapshot.derived.join("auto.set.frames");
            if let Some(at) = slow {
                fixture = fixture.with_disk(GP3);
                if frames.metadata().is_ok_and(|frames| at < frames.len()) {
                    fs::set_permissions(&frames, Permissions::from_mode(0o600)).unwrap();
                    File::options()
                        .write(true)
                        .open(&frames)
                        .unwrap()
                        .write_all_at(b"?", at)
                        .unwrap();
                    damaged.set(damaged.get() + 1);
                }
                cache::evict(&fixture.snapshot.files.memory).unwrap();
            }
            for page in &restored {
                fixture.image[to_usize(page * PAGE_SIZE)] = guest::RESTORED;
            }
            let recipe = fixture.prepare(&strategy).recipe(&fixture.snapshot).unwrap();
            prop_assert!(recipe.warnings.is_empty(), "{:?}", recipe.warnings);
            let (Memory::Layered(layout) | Memory::PreferLayered(layout)) = &recipe.memory else {
                panic!("no layers")
            };
            streamed.set(streamed.get() + u32::from(!layout.streamed.is_empty()));
            let chunks: PageSet = layout.fill.iter().flat_map(|fill| fill.chunks.clone()).collect();
            merged
                .set(merged.get() + u32::from(restored.iter().any(|&page| chunks.contains(page))));
            whole_folios.set(
                whole_folios.get() + u32::from(layout.no_readahead && recipe.follow.is_none()),
            );

            if let Some(from_frames) = &layout.decoded {
                let pieces: PageSet = from_frames.pieces.iter().map(|piece| piece.pages).collect();
                let is_written = restored.iter().any(|&page| pieces.contains(page));
                decoded_around_writes.set(decoded_around_writes.get() + u32::from(is_written));
                decoded_huge.set(decoded_huge.get() + u32::from(!from_frames.private.is_empty()));
            }

            let spawn = || guest::spawn_split(&fixture.snapshot, split, &restored);
            let mut thawed = thaw(|| Ok(recipe), spawn).unwrap();
            thawed.helpers.wait();
            decoded.set(decoded.get() + u32::from(thawed.restored.layered.decoded_bytes > 0));
            filled.set(filled.get() + u32::from(thawed.restored.layered.private_huge_pages > 0));
            copied_ahead.set(copied_ahead.get() + u32::from(has_private_pages(&thawed.restored)));
            prop_assert!(
                guest::dump(&mut *thawed.restored.vm, fixture.image.len()) == fixture.image
            );
            Ok(())
        },
    );
    outcome.unwrap();
    let with_frames = [decoded, decoded_around_writes, decoded_huge, damaged].map(Cell::into_inner);
    assert!(with_frames.iter().all(|&cases| cases >= 5), "too few had frames: {with_frames:?}");
    assert!(streamed.get() >= 5, "only {} cases had a streamed run", streamed.get());
    assert!(filled.get() >= 5, "only {} cases had private huge pages", filled.get());
    assert!(merged.get() >= 5, "the load wrote to them in only {} cases", merged.get());
    assert!(whole_folios.get() >= 5, "misses read folios in only {} cases", whole_folios.get());
    assert!(copied_ahead.get() >= 5, "the populator wrote in only {} cases", copied_ahead.get());
}
