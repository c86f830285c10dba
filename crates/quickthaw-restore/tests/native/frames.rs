//! Compressed frames on a slow disk: what they save, and that nothing about them can harm the guest.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::{PAGE_SIZE, PageSet};
use quickthaw_reclaim::despite_reclaim;
use quickthaw_restore::{Choice, Strategy, Thawed, thaw};
use quickthaw_sys::{procfs, range_locks};

use crate::fixture::{Fixture, GP3, costs, pages, striped};
use crate::guest::{self, Touch};

const PAGES: u64 = 8192;

/// Scattered pages, then a 2 MiB that is only read, and one that is written too.
fn touched() -> PageSet {
    striped(4096, 64, 5).union(&pages(4096, 5120))
}

fn on_gp3() -> Fixture {
    let written = striped(4096, 64, 1).union(&pages(4608, 4700));
    let fixture = Fixture::new(PAGES, &pages(0, PAGES)).with_profile(touched().iter(), &written);
    fixture.with_costs(costs(6, 1)).with_disk(GP3)
}

fn frames_path(fixture: &Fixture) -> PathBuf {
    fixture.snapshot.derived.join("auto.set.frames")
}

/// Leaves the page cache as it is.
fn one_more(fixture: &Fixture) -> Thawed {
    let snapshot = &fixture.snapshot;
    let mut thawed =
        thaw(|| Strategy::default().recipe(snapshot), || guest::spawn(snapshot)).unwrap();
    thawed.helpers.wait();
    thawed
}

fn assert_intact(fixture: &Fixture, thawed: &mut Thawed) {
    assert!(guest::dump(&mut *thawed.restored.vm, fixture.image.len()) == fixture.image);
}

/// The VMM's descriptor of the shared memory.
fn shared_memory(thawed: &Thawed) -> PathBuf {
    let descriptor = thawed.restored.layered.decoded_descriptor.unwrap();
    format!("/proc/{}/fd/{descriptor}", thawed.restored.vm.process().id()).into()
}

#[test]
fn frames_spare_the_disk_most_of_the_bytes_that_the_guest_needs() {
    despite_reclaim(|| {
        let fixture = on_gp3();
        let [off, on] = ["auto,compressed=off", "auto"].map(|strategy| {
            let strategy = fixture.prepare(strategy);
            fixture.snapshot.evict().unwrap();
            let before = procfs::read_bytes(std::process::id());
            let snapshot = &fixture.snapshot;
            let mut thawed = thaw(|| strategy.recipe(snapshot), || guest::spawn(snapshot)).unwrap();
            thawed.helpers.wait();
            assert_eq!(thawed.restored.layered.private_huge_pages, 1);
            assert_eq!(guest::touch(&mut *thawed.restored.vm, Touch::Read, &touched()).major, 0);
            let by_the_vmm = procfs::read_bytes(thawed.restored.vm.process().id());
            let read = procfs::read_bytes(std::process::id()) - before + by_the_vmm;
            assert_intact(&fixture, &mut thawed);
            read
        });
        assert!(off >= touched().bytes() && on < touched().bytes() / 4, "{off} and {on}");
    });
}

#[test]
fn clones_share_the_decoded_pages_which_go_with_the_last_of_them() {
    let fixture = on_gp3();
    let mut first = fixture.restore("auto");
    // Only the VMM is left to tell the next clone where they are.
    first.end_request();
    let mut second = one_more(&fixture);
    let inode = |thawed: &Thawed| shared_memory(thawed).metadata().unwrap().ino();
    let shared = inode(&first);
    assert_eq!(inode(&second), shared);
    guest::touch(&mut *first.restored.vm, Touch::Write, &touched());
    drop(first);
    assert_intact(&fixture, &mut second);
    drop(second);

    let is_held = || {
        let mut own = fs::read_dir("/proc/self/fd").unwrap().flatten();
        own.any(|entry| {
            entry.path().read_link().is_ok_and(|it| it.to_string_lossy().contains("memfd:"))
        })
    };
    // The decoders end by themselves.
    assert!((0..3000).any(|_| !is_held() || {
        std::thread::sleep(Duration::from_millis(10));
        false
    }));
    assert_ne!(inode(&fixture.restore("auto")), shared);
}

#[test]
fn the_vmm_cannot_write_to_the_pages_that_other_guests_see() {
    let fixture = on_gp3();
    let thawed = fixture.restore("auto");
    let link = shared_memory(&thawed).symlink_metadata().unwrap();
    assert_eq!(link.mode() & 0o200, 0, "it is open for writing");
}

#[test]
fn frames_that_are_damaged_or_cut_short_cost_only_time() {
    let fixture = on_gp3();
    let whole = fixture.restore("auto").restored.layered.decoded_bytes;
    let path = frames_path(&fixture);
    fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
    let (original, file) =
        (fs::read(&path).unwrap(), File::options().write(true).open(&path).unwrap());
    let size = original.len() as u64;
    let damages: [&dyn Fn() -> std::io::Result<()>; 5] = [
        &|| file.write_all_at(&[0xff; 64], PAGE_SIZE + 20),
        &|| file.write_all_at(&vec![0; original.len() - 4096], PAGE_SIZE),
        &|| file.set_len(size - 1),
        &|| file.set_len(PAGE_SIZE),
        &|| file.write_all_at(&[0xff; 4], 100),
    ];
    for damage in damages {
        damage().unwrap();
        let mut thawed = fixture.restore("auto");
        let layered = &thawed.restored.layered;
        assert!(layered.decoded_bytes < whole || layered.private_huge_pages == 0, "{layered:?}");
        assert_intact(&fixture, &mut thawed);
        file.write_all_at(&original, 0).unwrap();
    }
}

#[test]
fn frames_of_other_memory_are_not_used() {
    let frames = fs::read(frames_path(&on_gp3())).unwrap();
    let fixture =
        Fixture::new(PAGES, &pages(1, PAGES)).with_profile(touched().iter(), &pages(0, 1));
    let fixture = fixture.with_costs(costs(6, 1)).with_disk(GP3);
    fs::remove_file(frames_path(&fixture)).unwrap();
    fs::write(frames_path(&fixture), frames).unwrap();
    let mut thawed = fixture.restore("auto");
    assert_eq!(thawed.restored.layered.decoded_bytes, 0);
    assert_intact(&fixture, &mut thawed);
}

#[test]
fn a_frame_that_another_clone_never_finishes_is_neither_seen_nor_waited_for_without_end() {
    let fixture = on_gp3();
    let first = fixture.restore("auto");
    let whole = first.restored.layered.decoded_bytes;
    // As a decoder leaves it that stops in the middle of each frame. The flags are on the last page.
    let shared = File::options().read(true).write(true).open(shared_memory(&first)).unwrap();
    let size = shared.metadata().unwrap().len();
    shared.write_all_at(&vec![0; size.try_into().unwrap()], 0).unwrap();
    range_locks::wait_for_exclusive(&shared, 0..size.cast_signed()).unwrap();
    let mut waiting = one_more(&fixture);
    assert_eq!(waiting.restored.layered.decoded_bytes, 0);
    assert_intact(&fixture, &mut waiting);
    drop(waiting);

    // Once it has died, the next clone decodes them again.
    drop(shared);
    let mut next = fixture.restore("auto");
    assert_eq!(next.restored.layered.decoded_bytes, whole);
    assert_intact(&fixture, &mut next);
}

#[test]
fn a_snapshot_that_is_restored_often_ends_up_in_the_page_cache_and_is_not_decoded() {
    despite_reclaim(|| {
        let fixture = on_gp3();
        let decoded = |thawed: Thawed| thawed.restored.layered.decoded_bytes > 0;
        let restores = [
            decoded(fixture.restore("auto")),
            decoded(one_more(&fixture)),
            decoded(one_more(&fixture)),
        ];
        assert_eq!(restores, [true, true, false]);
    });
}

#[test]
fn a_miss_reads_no_huge_folio_from_a_slow_disk() {
    let fixture = on_gp3();
    let mut thawed = fixture.restore("auto,follow=on");
    let before = fixture.cached_memory().pages();
    guest::touch(&mut *thawed.restored.vm, Touch::Read, &pages(40, 41).union(&pages(7000, 7001)));
    assert!(fixture.cached_memory().pages() <= before + 64);
}

#[test]
fn restores_that_find_the_disk_far_from_its_measurement_change_the_plan() {
    // No disk that runs these tests is as slow as this.
    let crawling = Disk { latency_us: 1, reads_per_second: 1000, bytes_per_second: 100_000 };
    let fixture = on_gp3().with_disk(crawling);
    let is_outdated = |_| {
        fixture.restore("auto,compressed=off,private-huge=off");
        Choice::is_outdated(&fixture.snapshot)
    };
    // A restore on crowded cores does not count.
    assert!((0..2000).position(is_outdated).unwrap() >= 2);
    Strategy::default().prepare(&fixture.snapshot).unwrap();
    assert!(Choice::of(&fixture.snapshot).unwrap().disk.bytes_per_second > 200_000);
    assert!(!Choice::is_outdated(&fixture.snapshot));
}
