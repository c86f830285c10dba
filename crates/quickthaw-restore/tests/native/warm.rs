//! A guest that is kept after its first answer still has readahead, and costs nothing while idle.

use std::time::Duration;

use quickthaw_prefetch::PageSet;
use quickthaw_restore::{Thawed, thaw};
use quickthaw_sys::procfs::field;

use crate::fixture::{Fixture, pages, striped};
use crate::guest::{self, Touch};

const PAGES: u64 = 4096;

/// In runs that are too short for the kernel to keep its readahead in them.
fn data() -> PageSet {
    striped(PAGES, 512, 448)
}

fn request(thawed: &mut Thawed, how: Touch, pages: &PageSet) -> u64 {
    thawed.begin_request();
    let faults = guest::touch(&mut *thawed.restored.vm, how, pages);
    thawed.end_request();
    faults.major
}

/// How often the follower's thread has gone to sleep.
fn follower_sleeps() -> u64 {
    let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let mut statuses = tasks.flat_map(|task| std::fs::read_to_string(task.path().join("status")));
    let status = statuses.find(|status| status.starts_with("Name:\tfollower")).unwrap();
    field(&status, "voluntary_ctxt_switches:").unwrap()
}

#[test]
fn a_second_different_event_is_read_ahead() {
    let first = pages(0, 8);
    let fixture = Fixture::new(PAGES, &data()).with_profile(first.iter(), &PageSet::default());
    let mut thawed = fixture.restore("auto");
    request(&mut thawed, Touch::Read, &first);
    // Long enough for the follower to fall asleep.
    std::thread::sleep(Duration::from_millis(100));
    let major = request(&mut thawed, Touch::Crawl, &data());
    assert!(major < data().pages() * 3 / 4, "{major}");
}

#[test]
fn planned_pages_that_were_never_loaded_are_read_ahead_later() {
    let fixture = Fixture::new(PAGES, &data()).with_profile(data().iter(), &PageSet::default());
    let mut recipe = fixture.prepare("auto,huge-folios=off").recipe(&fixture.snapshot).unwrap();
    // As if the first answer had come before the loader got anywhere.
    recipe.load = None;
    let mut thawed = thaw(|| Ok(recipe), || guest::spawn(&fixture.snapshot)).unwrap();
    thawed.end_request();
    let major = request(&mut thawed, Touch::Crawl, &data());
    assert!(major < data().pages() * 3 / 4, "{major}");
}

#[test]
fn the_kernel_keeps_its_readahead_if_no_follower_can_start() {
    let fixture = Fixture::new(PAGES, &data()).with_profile([], &PageSet::default());
    let mut recipe = fixture.prepare("auto").recipe(&fixture.snapshot).unwrap();
    // As for another user's file, whose cached pages the kernel does not show.
    let memory = fixture.snapshot.files.memory.try_clone().unwrap();
    recipe.follow.as_mut().unwrap().source =
        quickthaw_prefetch::loader::Source::unchecked(memory, 0).into();
    let mut thawed = thaw(|| Ok(recipe), || guest::spawn(&fixture.snapshot)).unwrap();
    let major = request(&mut thawed, Touch::Read, &data());
    assert!(major < data().pages() / 4, "{major}");
}

#[test]
fn nothing_polls_for_an_idle_guest() {
    let fixture = Fixture::new(PAGES, &data()).with_profile([], &PageSet::default());
    let mut thawed = fixture.restore("auto");
    request(&mut thawed, Touch::Read, &pages(0, 8));
    let before = follower_sleeps();
    std::thread::sleep(Duration::from_secs(1));
    // It may have been awake, and have one pause to finish.
    let sleeps = follower_sleeps() - before;
    assert!(sleeps <= 3, "{sleeps}");
}
