//! A recording sees what the guest touches, and takes nothing from anyone else.

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PageSet};
use quickthaw_reclaim::despite_reclaim;
use quickthaw_restore::record::{self, Session, Setup};
use quickthaw_restore::{Choice, MEMORY, Measurements, Recording, Strategy};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::procfs;

use crate::fixture::{DRIVE, Fixture, cached, pages, striped};
use crate::guest::{self, Touch};

const PAGES: u64 = 2048;
const FIRST_DRIVE: FileId = FileId::new(2);

fn fixture() -> Fixture {
    Fixture::new(PAGES, &pages(0, PAGES))
}

fn read() -> PageSet {
    striped(PAGES, 256, 2)
}

fn written() -> PageSet {
    pages(1100, 1103)
}

fn run(setup: &Setup) -> Profile {
    let mut session = Session::start(setup, guest::spawn).unwrap();
    guest::touch(session.vm(), Touch::Read, &read());
    guest::touch(session.vm(), Touch::Write, &written());
    guest::touch(session.vm(), Touch::Drive, &pages(700, 701));
    session.finish().unwrap().0
}

fn assert_exact(run: &Profile) {
    assert_eq!(run.pages_of(MEMORY), read().union(&written()));
    assert_eq!(run.files[MEMORY].written, written());
    assert!(run.pages_of(FIRST_DRIVE).contains(700));
}

fn copies(fixture: &Fixture) -> usize {
    let names =
        fixture.snapshot.derived.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with(".recording-")).count()
}

#[test]
fn a_new_snapshot_is_recorded_without_evicting_a_shared_drive() {
    despite_reclaim(|| {
        let fixture = fixture();
        let dir = &fixture.snapshot.derived;
        std::fs::hard_link(dir.join("drive"), dir.join("another function's drive")).unwrap();
        let setup = Setup::unused(&fixture.snapshot, Recording::Exact).unwrap();
        assert_eq!(copies(&fixture), 1);
        assert_exact(&run(&setup));
        assert_exact(&run(&setup));
        assert_eq!(cached(&fixture.snapshot.drives[0]), DRIVE.into());
    });
}

#[test]
fn a_snapshot_in_use_is_recorded_without_evicting_anything() {
    despite_reclaim(|| {
        let fixture = fixture();
        assert_exact(&run(&Setup::in_use(&fixture.snapshot, Recording::Exact).unwrap()));
        run(&Setup::in_use(&fixture.snapshot, Recording::HostPages { group: 1 }).unwrap());
        assert_eq!(cached(&fixture.snapshot.drives[0]), DRIVE.into());
        assert_eq!(fixture.cached_memory(), pages(0, PAGES));
        assert_eq!(copies(&fixture), 0);
    });
}

#[test]
fn host_page_recording_includes_the_readahead() {
    let fixture = fixture();
    let run = run(&Setup::unused(&fixture.snapshot, Recording::HostPages { group: 1 }).unwrap());
    let recorded = run.pages_of(MEMORY);
    assert!(read().difference(&recorded).is_empty() && recorded.pages() > 4 * read().pages());
}

#[test]
fn a_refresh_forgets_no_drive_and_finds_written_pages_that_a_profile_lacks() {
    despite_reclaim(|| {
        let fixture = fixture();
        let snapshot = &fixture.snapshot;
        let mut known = run(&Setup::in_use(snapshot, Recording::Exact).unwrap());
        known.files[MEMORY].written = PageSet::default();
        let newer = run(&Setup::refresh(snapshot, &known).unwrap());
        assert_eq!(cached(&snapshot.drives[0]), DRIVE.into());
        let runs = [known].into_iter().chain(std::iter::repeat_n(newer, 40));
        assert_exact(&record::save(snapshot, Recording::Exact, runs).unwrap());
    });
}

#[test]
#[ignore = "needs root"]
fn root_a_refresh_copies_nothing() {
    despite_reclaim(|| {
        let fixture = fixture();
        let known = run(&Setup::in_use(&fixture.snapshot, Recording::Exact).unwrap());
        let setup = Setup::refresh(&fixture.snapshot, &known).unwrap();
        assert_eq!(copies(&fixture), 0);
        let newer = run(&setup);
        assert_eq!(newer.pages_of(MEMORY), known.pages_of(MEMORY));
        assert_eq!(fixture.cached_memory(), pages(0, PAGES));
        assert_exact(&record::save(&fixture.snapshot, Recording::Exact, [known, newer]).unwrap());
    });
}

#[test]
fn the_copies_of_a_dead_recording_are_removed_and_those_of_a_live_one_are_not() {
    let fixture = fixture();
    std::fs::write(fixture.snapshot.derived.join(".recording-dead"), "data").unwrap();
    let setup = || Setup::in_use(&fixture.snapshot, Recording::HostPages { group: 1 }).unwrap();
    let _both = [setup(), setup()];
    assert_eq!(copies(&fixture), 2);
}

#[test]
fn a_memory_file_that_cannot_be_evicted_is_recorded_from_a_copy() {
    despite_reclaim(|| {
        let fixture = fixture();
        let _mapped = quickthaw_prefetch::cache::Held::of(&fixture.snapshot.files.memory).unwrap();
        let setup = Setup::unused(&fixture.snapshot, Recording::Exact).unwrap();
        assert_exact(&run(&setup));
        assert_exact(&run(&setup));
        assert_eq!(copies(&fixture), 0);
    });
}

#[test]
fn a_run_whose_vm_died_is_an_error() {
    let fixture = fixture();
    let setup = Setup::unused(&fixture.snapshot, Recording::Exact).unwrap();
    let mut session = Session::start(&setup, guest::spawn).unwrap();
    let stream = session.vm().connect(std::time::Duration::ZERO).unwrap();
    session.vm().process().kill();
    std::io::read_to_string(stream).unwrap();
    let error = session.finish().unwrap_err().to_string();
    assert!(error.contains("it ended while it was being recorded"), "{error}");
}

/// Whether `work` read more from the disk than anything but a measurement would.
fn measures_the_disk(work: impl FnOnce()) -> bool {
    let before = procfs::read_bytes(std::process::id());
    work();
    procfs::read_bytes(std::process::id()) - before > 2 << 20
}

#[test]
fn the_disk_is_measured_once() {
    let fixture = fixture();
    let make = || assert!(Choice::make(&fixture.snapshot, &Profile::default()).unwrap().measured);
    assert_eq!([measures_the_disk(make), measures_the_disk(make)], [true, false]);
}

#[test]
fn snapshots_of_one_home_share_a_measurement_for_each_device() {
    let home = tempfile::tempdir().unwrap();
    let decide = || {
        let mut fixture = fixture();
        fixture.snapshot.measurements = Measurements::in_home(home.path());
        let mut disk = None;
        let was_measured = measures_the_disk(|| {
            disk = Some(Choice::make(&fixture.snapshot, &Profile::default()).unwrap().disk);
        });
        (was_measured, disk)
    };
    let [first, second] = [decide(), decide()];
    assert_eq!([first, second], [(true, first.1), (false, first.1)]);
}

#[test]
fn costs_from_another_host_are_not_used() {
    let fixture = fixture().with_profile(read().iter(), &written());
    let fixture = fixture.with_costs(crate::fixture::costs(12_345, 1));
    let snapshot = &fixture.snapshot;
    let explain = || {
        let choice = Choice::make(snapshot, &snapshot.profile(Recording::Exact).unwrap()).unwrap();
        choice.explain(snapshot).join("\n")
    };
    assert!(explain().contains("12.3ms a fault"));
    let foreign = quickthaw_formats::path("v1/choice");
    let mut choice = serde_json::to_value(Choice::load(&foreign).unwrap()).unwrap();
    choice["device"] = 1.into();
    serde_json::from_value::<Choice>(choice).unwrap().store(snapshot).unwrap();
    assert!(!explain().contains("12.3ms a fault"));
}

#[test]
fn the_disk_is_not_measured_for_a_choice_that_cannot_be_stored() {
    let fixture = fixture().with_profile(read().iter(), &written());
    let obstacle = fixture.snapshot.derived.join("auto.choice");
    std::fs::create_dir(&obstacle).unwrap();
    let prepare = || Strategy::default().prepare(&fixture.snapshot);
    assert!(!measures_the_disk(|| assert!(prepare().is_err())));
    std::fs::remove_dir(&obstacle).unwrap();
    assert!(measures_the_disk(|| prepare().unwrap()));
    assert!(Choice::of(&fixture.snapshot).is_some());
}
