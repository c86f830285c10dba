//! What `auto` does for a guest under KVM, and how it copes when it cannot.

use std::fs::{self, File};
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::cache::{self, Residency};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::record::{self, file_records};
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{Choice, MEMORY, Recording, Strategy, Thawed, thaw};
use quickthaw_vm::Memory;
use quickthaw_vm::layout::Layout;

use crate::fixture::{Fixture, costs, pages, striped};
use crate::guest::{self, Touch};

const PAGES: u64 = 4096;
const AUTO: &str = "auto,packed=on";

/// Half of each of the first four 2 MiB is touched, and a little of that is written.
fn touched() -> PageSet {
    striped(2048, 8, 4)
}

fn partly_written() -> Fixture {
    let fixture = Fixture::new(PAGES, &pages(0, PAGES));
    fixture.with_profile(touched().iter(), &striped(2048, 64, 1)).with_costs(costs(100, 1))
}

fn filled(thawed: &Thawed) -> usize {
    thawed.restored.layered.private_huge_pages
}

fn assert_intact(fixture: &Fixture, thawed: &mut Thawed) {
    assert!(guest::dump(&mut *thawed.restored.vm, fixture.image.len()) == fixture.image);
}

fn restore_with(fixture: &Fixture, change: impl FnOnce(&mut Layout)) -> Thawed {
    let mut recipe = fixture.prepare(AUTO).recipe(&fixture.snapshot).unwrap();
    let Memory::PreferLayered(layout) = &mut recipe.memory else { panic!("no layers") };
    change(layout);
    thaw(|| Ok(recipe), || guest::spawn(&fixture.snapshot)).unwrap()
}

fn default_recipe(fixture: &Fixture) -> Recipe {
    Strategy::default().recipe(&fixture.snapshot).unwrap()
}

#[test]
fn private_huge_pages_spare_the_guest_its_faults_and_the_page_cache_its_copy() {
    let fixture = partly_written();
    let [off, on] = ["off", "on"].map(|value| {
        let mut thawed = fixture.restore(&format!("{AUTO},populate=off,private-huge={value}"));
        let faults = guest::touch(&mut *thawed.restored.vm, Touch::Write, &touched());
        let threads = fs::read_dir(format!("/proc/{}/task", thawed.restored.vm.process().id()));
        assert!(threads.unwrap().count() <= 2, "our threads have ended");
        (filled(&thawed), faults.minor)
    });
    assert!(off.0 == 0 && off.1 >= touched().pages(), "{off:?}");
    assert!(on.0 == 4 && on.1 < touched().pages() / 8, "{on:?}");
    assert!(fixture.cached_memory().pages() < 64);
}

#[test]
fn what_the_vmm_writes_during_its_load_is_carried_into_the_huge_pages() {
    let mut fixture = partly_written();
    let restored = [3, 700, 701];
    for page in restored {
        fixture.image[to_usize(page * PAGE_SIZE)] = guest::RESTORED;
    }
    let recipe = fixture.prepare(AUTO).recipe(&fixture.snapshot);
    let spawn = || guest::spawn_split(&fixture.snapshot, PAGES, &restored);
    let mut thawed = thaw(|| recipe, spawn).unwrap();
    assert_eq!(filled(&thawed), 4);
    assert_intact(&fixture, &mut thawed);
}

#[test]
fn a_mapping_that_fails_halfway_leaves_the_guest_its_own_bytes() {
    let data = pages(0, 2048);
    let fixture = Fixture::new(PAGES, &data).with_profile(touched().iter(), &pages(0, 1));
    // A folder cannot be mapped, which shows only after the zeros have been.
    let folder = Arc::new(File::open(&fixture.snapshot.derived).unwrap());
    let mut thawed = restore_with(&fixture, |layout| layout.packed.as_mut().unwrap().0 = folder);
    assert!(thawed.restored.layered.withheld.as_ref().unwrap().contains("mmap failed"));
    thawed.helpers.wait();
    assert_intact(&fixture, &mut thawed);
}

#[test]
fn a_huge_page_that_cannot_be_read_whole_stays_mapped_from_the_file() {
    let fixture = partly_written();
    let short = fixture.snapshot.derived.join("short");
    fs::write(&short, &fixture.image[..5 << 20]).unwrap();
    // It is not open for direct I/O either, as on a file system without that.
    let file = Arc::new(File::open(short).unwrap());
    let mut thawed = restore_with(&fixture, |layout| layout.fill.as_mut().unwrap().file = file);
    assert_eq!(filled(&thawed), 2);
    assert_intact(&fixture, &mut thawed);
}

#[test]
fn without_huge_pages_the_bytes_are_the_same() {
    let fixture = partly_written();
    let recipe = fixture.prepare(AUTO).recipe(&fixture.snapshot).unwrap();
    rustix::thread::disable_transparent_huge_pages(true).unwrap();
    // They run out after the plan was made, and then they are off before it is made.
    let surprised = thaw(|| Ok(recipe), || guest::spawn(&fixture.snapshot));
    let forewarned = thaw(|| Ok(default_recipe(&fixture)), || guest::spawn(&fixture.snapshot));
    rustix::thread::disable_transparent_huge_pages(false).unwrap();
    for (mut thawed, expected) in [(surprised.unwrap(), 4), (forewarned.unwrap(), 0)] {
        assert_eq!(filled(&thawed), expected);
        assert_intact(&fixture, &mut thawed);
    }
}

#[test]
fn clones_share_once_they_are_many_and_until_one_has_ended() {
    let fixture = partly_written();
    let strategy = fixture.prepare(AUTO);
    let start = || thaw(|| strategy.recipe(&fixture.snapshot), || guest::spawn(&fixture.snapshot));
    let mut clones: Vec<_> = (0..10).map(|_| start().unwrap()).collect();
    assert_eq!(Vec::from_iter(clones.iter().map(filled)), [4, 4, 4, 4, 4, 4, 4, 4, 0, 0]);
    assert_intact(&fixture, &mut clones[9]);
    clones.remove(0);
    assert_eq!(filled(&start().unwrap()), 4);
}

#[test]
fn the_prepared_plan_spares_reading_the_profile_until_that_changes() {
    let fixture = partly_written();
    fixture.prepare(AUTO);
    let path = fixture.snapshot.profile_path(Recording::Exact);
    let before = fs::metadata(&path).unwrap();
    let garble = |time| {
        fs::write(&path, vec![0; before.len().try_into().unwrap()]).unwrap();
        File::options().write(true).open(&path).unwrap().set_modified(time).unwrap();
        default_recipe(&fixture)
    };
    let unread = garble(before.modified().unwrap());
    assert!(unread.load.is_some() && unread.warnings.is_empty());
    assert_eq!(garble(std::time::UNIX_EPOCH).warnings.len(), 1);
}

#[test]
fn a_forced_copy_does_not_become_the_default() {
    let fixture =
        Fixture::new(PAGES, &pages(0, PAGES)).with_profile(pages(0, 8).iter(), &pages(0, 1));
    fixture.prepare(AUTO);
    assert!(!Choice::of(&fixture.snapshot).unwrap().packed);
    let Memory::PreferLayered(layout) = default_recipe(&fixture).memory else {
        panic!("no layers")
    };
    assert!(layout.packed.is_none());
}

#[test]
fn a_miss_reads_a_whole_folio_in_a_later_request_too() {
    let data = striped(PAGES, 512, 448);
    let fixture = Fixture::new(PAGES, &data).with_profile(pages(0, 8).iter(), &pages(0, 1));
    let fixture = fixture.with_costs(costs(15, 1));
    let mut thawed = fixture.restore(AUTO);
    thawed.end_request();
    let major = guest::touch(&mut *thawed.restored.vm, Touch::Read, &data).major;
    assert!(major <= 16, "{major}");
}

#[test]
fn regions_that_differ_between_samples_are_loaded_last() {
    let fixture = Fixture::new(PAGES, &pages(0, PAGES));
    let run = |first: u64| {
        let picks =
            [2, 4].map(|chunk| PageRange::new(chunk * 512 + first, chunk * 512 + first + 9));
        let ranges =
            [PageRange::new(0, 40), PageRange::single(3584 + first)].into_iter().chain(picks);
        let touches = ranges.map(|pages| Extent::touch(MEMORY, pages, Default::default()));
        Profile::from_run("test", file_records(1), touches.collect())
    };
    record::save(&fixture.snapshot, Recording::Exact, [run(0), run(100), run(200)]).unwrap();
    let [off, on] = ["off", "on"].map(|value| {
        fixture.restore(&format!("auto,second-tier={value}"));
        fixture.cached_memory()
    });
    assert!(off.pages() < 200, "{off:?}");
    assert_eq!(on.difference(&off), pages(1024, 2560).difference(&off));
}

#[test]
fn inspecting_shows_the_choice_and_its_price() {
    let fixture = partly_written();
    fixture.prepare(AUTO);
    let lines = Choice::of(&fixture.snapshot).unwrap().explain(&fixture.snapshot).join("\n");
    for expected in ["100.0µs a fault", "0 shared and 4 private huge pages", "8.4 MB of its own"] {
        assert!(lines.contains(expected), "{lines}");
    }
}

#[test]
fn a_copy_counts_as_written_if_it_differs_or_was_not_waited_for() {
    let fixture = Fixture::new(PAGES, &pages(0, PAGES));
    let layout = Layout { no_readahead: true, ..Layout::default() };
    let mut vm = guest::spawn(&fixture.snapshot).unwrap().restore(Memory::Layered(layout)).unwrap();
    let (pid, region) = (vm.vm.process().id(), vm.layered.regions[0]);
    // As KVM does for pages that the guest has to wait for.
    quickthaw_vm::prefault::unshare(pid, region.address_of(1000)..region.address_of(1400)).unwrap();
    guest::touch(&mut *vm.vm, Touch::Read, &pages(1000, 1500));
    guest::touch(&mut *vm.vm, Touch::Write, &pages(1100, 1103));
    let memory = GuestMemory::open(pid, vec![region]).unwrap();
    let written = |cached| memory.written(&fixture.snapshot.files.memory, &cached).unwrap();
    assert_eq!(written(PageSet::default()), pages(1100, 1103));
    assert_eq!(written(pages(1390, 1500)), pages(1100, 1103).union(&pages(1390, 1400)));
}

#[test]
fn the_state_file_is_on_its_way_before_any_loader_starts() {
    let fixture = partly_written();
    fixture.prepare(AUTO);
    let state = &fixture.snapshot.files.state;
    cache::evict(state).unwrap();
    Strategy::default().recipe(&fixture.snapshot).unwrap();
    let residency = Residency::of(state).unwrap();
    let has_arrived = |_| {
        std::thread::sleep(Duration::from_millis(10));
        !residency.all().unwrap().is_empty()
    };
    assert!((0..3000).any(has_arrived));
}

#[test]
fn the_zeros_of_a_dense_file_are_not_read_into_private_huge_pages() {
    let data = striped(2048, 512, 100);
    let fixture = Fixture::new(PAGES, &data);
    let fixture =
        fixture.with_profile(data.iter(), &striped(2048, 512, 9)).with_costs(costs(100, 1));
    let mut thawed = fixture.restore("auto,populate=off");
    assert_eq!(filled(&thawed), 4);
    let read_bytes = quickthaw_sys::procfs::read_bytes(thawed.restored.vm.process().id());
    assert!(read_bytes < 2 * data.bytes(), "{read_bytes}");
    assert_intact(&fixture, &mut thawed);
}
