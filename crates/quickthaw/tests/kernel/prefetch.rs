//! The kfunc, its BPF program, and `snapbpf` on top of them.

use std::fs::{self, File};
use std::process::Command;

use quickthaw_prefetch::in_kernel::Prefetcher;
use quickthaw_prefetch::plan::Plan;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, PageSet, cache};
use quickthaw_sys::envelope::Format;
use rustix::io::Errno;
use serde_json::json;

use crate::host::resident;
use crate::support::*;

fn requested_pages() -> u64 {
    let count = fs::read_to_string("/sys/module/quickthaw_prefetch/parameters/requested_pages");
    count.unwrap().trim().parse().unwrap()
}

/// Waits for the reads, and then finds exactly `pages` in the page cache, with none under way.
#[track_caller]
fn assert_arrives(file: &File, pages: &PageSet, read_before: u64) {
    eventually("the pages arrive", || pages.difference(&resident(file)).is_empty().then_some(()));
    assert_eq!(&resident(file), pages);
    // The file system reads a few blocks of its own.
    assert!(read_bytes() - read_before <= pages.bytes() + (64 << 10));
}

fn read_bytes() -> u64 {
    quickthaw_sys::procfs::read_bytes(std::process::id())
}

#[test]
#[ignore = "needs the lab"]
fn firecracker_stock_host_prefetches_exactly_the_profile_in_the_kernel() {
    let home = Home::new();
    let source = home.source("f", "def handler(event, context):\n    return event + 1\n");
    let sample = home.file("sample.json", "1");
    home.deploy("f", &source, &["--event", &sample, "--timeout", "300"]).ok();
    let folder = home.version_folder("f", 1);
    let profile = Profile::load(&folder.join("derived/profile")).unwrap();
    let (memory, pages) = (
        File::open(folder.join("memory")).unwrap(),
        profile.pages_of(quickthaw_prefetch::FileId::FIRST),
    );
    let plan = Plan::contiguous(
        &profile.extents_of(quickthaw_prefetch::FileId::FIRST).collect::<Vec<_>>(),
        0,
    );
    let ranges: Vec<_> = plan.requests.iter().map(|request| request.pages).collect();
    assert!(ranges.len() > 100);
    // Had KVM copied what the recorded guest only read, nearly every page would count as written.
    assert!(profile.files[0].written.pages() < pages.pages() / 2);

    cache::evict(&memory).unwrap();
    let (prefetcher, read_before) = (Prefetcher::open().unwrap(), read_bytes());
    prefetcher.prefetch(&memory, &ranges).unwrap();
    assert_arrives(&memory, &pages, read_before);
    eprintln!(
        "one trigger: {} pages in {} ranges in the profile, {} pages resident",
        pages.pages(),
        ranges.len(),
        resident(&memory).pages()
    );

    let requested_by = |strategy| {
        let before = requested_pages();
        assert_eq!(home.invoke("f", &json!(41), &["--cold", "--strategy", strategy]).json(), 42);
        requested_pages() - before
    };
    assert_eq!((requested_by("snapbpf"), requested_by("auto")), (pages.pages(), 0));
}

#[test]
#[ignore = "needs the lab"]
fn firecracker_stock_host_kfunc_checks_the_file_and_its_bounds() {
    let (home, prefetcher) = (Home::new(), Prefetcher::open().unwrap());
    let path = home.file("data", vec![1; 2000 * 4096 + 1]);
    let file = File::open(&path).unwrap();
    cache::evict(&file).unwrap();
    let refusal = |file: &File, start, end| {
        let ranges = [PageRange::new(start, end), PageRange::single(0)];
        Errno::from_io_error(&prefetcher.prefetch(file, &ranges).unwrap_err()).unwrap()
    };
    let before = requested_pages();
    for (start, end) in [(2000, 2002), (2002, 2003), (1, u64::MAX), (u64::MAX - 1, u64::MAX)] {
        assert_eq!(refusal(&file, start, end), Errno::RANGE);
    }
    assert_eq!(refusal(&File::options().write(true).open(&path).unwrap(), 0, 1), Errno::BADF);
    let in_memory = tempfile::tempfile_in("/dev/shm").unwrap();
    in_memory.set_len(4096).unwrap();
    for other in [in_memory, File::open("/dev/zero").unwrap(), File::open(&home.path).unwrap()] {
        assert_eq!(refusal(&other, 0, 1), Errno::OPNOTSUPP);
    }
    assert_eq!(requested_pages(), before);

    // A range of several chunks and the last, partial page, from two callers at once.
    let (ranges, read_before) = ([PageRange::new(3, 1500), PageRange::single(2000)], read_bytes());
    std::thread::scope(|scope| {
        for range in ranges.chunks(1) {
            scope.spawn(|| prefetcher.prefetch(&file, range).unwrap());
        }
    });
    assert_arrives(&file, &ranges.into_iter().collect(), read_before);

    let too_many = prefetcher.prefetch(&file, &vec![PageRange::single(3); (1 << 18) + 1]);
    assert_eq!(Errno::from_io_error(&too_many.unwrap_err()), Some(Errno::TOOBIG));
    let map = ["--json", "map", "dump", "pinned", "/sys/fs/bpf/quickthaw/ranges_v1"];
    assert_eq!(run(Command::new("bpftool").args(map)).json(), json!([]));
}
