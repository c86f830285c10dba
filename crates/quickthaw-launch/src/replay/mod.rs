//! Loading a profile into the caches: its lookups on one set of threads, its pages on another.

mod lookups;
mod sources;

use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Duration, Instant};

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::{Loader, Pace};
use quickthaw_prefetch::plan::{Plan, Shape};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize, tuning};
use quickthaw_sys::{OrLog, procfs};
use tracing::debug;

use self::lookups::Lookups;
use self::sources::LazyFiles;
use crate::disks;
use crate::files::{is_cached, lookup_is_cold, open_stored};
use crate::process::Process;
use crate::profile::ProgramProfile;
use crate::sys::{fiemap, spawn};

/// How many pages are probed to tell a warm launch from a cold one.
const PROBES: usize = 64;

/// FAST's application prefetcher: first-use order, while the program runs.
pub fn beside(known: &ProgramProfile, program: &Process) {
    let profile = &known.profile;
    let disk = known.disk.unwrap_or(Disk::ASSUMED);
    spawn::stop_preempting();
    if looks_warm(profile) {
        return only_lookups(profile, program);
    }
    let budget = memory_budget();
    let lookups = Lookups::new(profile, budget);
    sources::make_room_for_descriptors();
    thread::scope(|scope| {
        lookups.start(scope, program);
        let (shape, pace) = approach(&disk, disks::readahead_bytes(known.key.executable()));
        let plan = Plan::shaped(&earliest(profile, budget), shape);
        load(profile, plan.within(budget), pace, program);
    });
}

/// Where the kernel reads megabytes around each miss, a hole in the plan costs the program more than
/// it saves the disk. So a fast disk then gets whole 2 MiB folios, and all of them at once.
fn approach(disk: &Disk, readahead_bytes: Option<u64>) -> (Shape, Pace) {
    let (shape, pace) = (Shape::for_disk(disk), Pace::for_disk(disk));
    let misses_are_dear = readahead_bytes >= Some(tuning::LAUNCH_WHOLE_FOLIOS_READAHEAD_BYTES);
    match misses_are_dear && disk.bytes_per_second >= tuning::LAUNCH_WHOLE_FOLIOS_BYTES_PER_SECOND {
        true => (
            Shape { huge_from: Some(1), ..shape },
            Pace { threads: tuning::LAUNCH_WHOLE_FOLIOS_THREADS, ..Pace::UNPACED },
        ),
        false => (shape, pace),
    }
}

/// FAST's sorted prefetch: one sweep over the disk, in physical order. The program waits for it.
pub fn sorted(known: &ProgramProfile, program: &Process) {
    let profile = &known.profile;
    let disk = known.disk.unwrap_or(Disk::ASSUMED);
    if looks_warm(profile) {
        return only_lookups(profile, program);
    }
    let budget = memory_budget();
    let lookups = Lookups::new(profile, budget);
    sources::make_room_for_descriptors();
    thread::scope(|scope| lookups.start(scope, program));
    let shape = Shape { huge_from: None, ..Shape::for_disk(&disk) };
    let plan = Plan::shaped(&earliest(profile, budget), shape).within(budget);
    let sweep = Pace { threads: 1, in_flight: tuning::LAUNCH_SORTED_IN_FLIGHT_BYTES };
    load(profile, in_physical_order(plan, profile), sweep, program);
}

/// Dentries and inodes are reclaimed apart from pages, so they may be cold on their own.
fn only_lookups(profile: &Profile, program: &Process) {
    debug!("the program's pages are cached, so none are loaded");
    let mut probed = profile.lookups.iter().rev().step_by(profile.lookups.len() / PROBES + 1);
    if probed.any(|lookup| lookup_is_cold(lookup.path())) {
        let lookups = Lookups::new(profile, memory_budget());
        thread::scope(|scope| lookups.start(scope, program));
    }
}

/// Returns when the plan is loaded or the program has ended.
fn load(profile: &Profile, plan: Plan, pace: Pace, program: &Process) {
    let started = Instant::now();
    debug!(bytes = plan.bytes(), requests = plan.requests.len(), ?pace, "loading the pages");
    let loader = Loader::start(LazyFiles::new(profile), plan, pace);
    let Some(loader) = loader.or_log("start the loader") else { return };
    while !loader.is_done() && !program.ends_within(Duration::from_millis(2)) {}
    if loader.is_done() {
        debug!(took = ?started.elapsed(), "loaded the pages");
    } else {
        debug!(after = ?started.elapsed(), "the program ended before its pages were loaded");
    }
}

/// The first extents, up to `budget` bytes. This also bounds the work of planning.
fn earliest(profile: &Profile, budget: u64) -> Vec<Extent> {
    const MAX_BYTES: u64 = 64 << 30;
    if profile.bytes() > budget {
        debug!(
            budget,
            "the profile is larger than the memory to spare, so only its start is loaded"
        );
    }
    let mut pages_left = budget.min(MAX_BYTES) / PAGE_SIZE;
    let fit = |extent: &Extent| {
        let PageRange { start, end } = extent.pages;
        let pages = PageRange::new(start, end.min(start + pages_left));
        pages_left -= pages.len();
        (!pages.is_empty()).then_some(Extent { pages, ..*extent })
    };
    profile.extents.iter().map_while(fit).collect()
}

fn looks_warm(profile: &Profile) -> bool {
    // A fast disk can deliver a missing page before its probe returns, so count the reads as well.
    let read_bytes = || procfs::read_bytes(std::process::id());
    let before = read_bytes();
    probes_hit(profile) && read_bytes() == before
}

/// Probes pages spread over the launch, from its end, which the program has not reached yet.
fn probes_hit(profile: &Profile) -> bool {
    let (count, total) = (profile.extents.len(), profile.bytes());
    let byte_stride = total / PROBES as u64 + 1;
    let mut bytes = 0u64;
    // Spread both by count and by size, so that neither many small files nor one large one hides.
    let mut probed = profile.extents.iter().rev().enumerate().filter(|(index, extent)| {
        let before = bytes / byte_stride;
        bytes = bytes.saturating_add(extent.pages.bytes());
        index % count.div_ceil(PROBES) == 0 || bytes / byte_stride != before
    });
    probed.all(|(_, extent)| {
        let path = profile.files[extent.file].name();
        if lookup_is_cold(path) {
            return false;
        }
        let Some((file, _)) = open_stored(path) else { return true };
        let stride = to_usize(byte_stride.div_ceil(PAGE_SIZE));
        let mut pages = (extent.pages.start..extent.pages.end).rev().step_by(stride);
        pages.all(|page| is_cached(&file, page) == Some(true))
    })
}

/// Where a file system gives no addresses, inode numbers are the best guess at the layout.
fn in_physical_order(mut plan: Plan, profile: &Profile) -> Plan {
    plan.requests.sort_unstable_by_key(|request| (request.file, request.pages));
    let mut placed = Vec::new();
    for requests in plan.requests.chunk_by(|a, b| a.file == b.file) {
        let Some((file, _)) = open_stored(profile.files[requests[0].file].name()) else { continue };
        let Ok(status) = file.metadata() else { continue };
        placed.extend(requests.iter().map(|request| {
            let address = fiemap::physical_address(&file, request.pages.offset());
            ((status.dev(), address, status.ino()), *request)
        }));
    }
    placed.sort_by_key(|(place, _)| *place);
    Plan { requests: placed.into_iter().map(|(_, request)| request).collect() }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use quickthaw_prefetch::FileId;
    use quickthaw_prefetch::profile::FileRecord;

    use super::*;

    fn profile_of(files: Vec<FileRecord>, pages: PageRange) -> Profile {
        let touches = FileId::enumerate(&files)
            .map(|(id, _)| Extent::touch(id, pages, Duration::ZERO))
            .collect();
        Profile::from_run("test", files, touches)
    }

    #[test]
    fn sorted_requests_ascend_on_the_disk_whatever_the_order_of_use() {
        let beside_the_tests = std::env::current_exe().unwrap().with_file_name("");
        let dir = tempfile::tempdir_in(beside_the_tests).unwrap();
        let mut files: Vec<_> = (0..8)
            .map(|n| {
                let path = dir.path().join(n.to_string());
                let mut file = std::fs::File::create(&path).unwrap();
                file.write_all(&[1; 8192]).and_then(|()| file.sync_all()).unwrap();
                (fiemap::physical_address(&file, 0).expect("this test needs FIEMAP"), path)
            })
            .collect();
        files.sort_by(|a, b| b.cmp(a));
        let records = files.iter().map(|(_, path)| FileRecord::named(path)).collect();
        let profile = profile_of(records, PageRange::new(0, 2));
        let plan = in_physical_order(Plan::contiguous(&profile.extents, 0), &profile);
        let order: Vec<_> = plan.requests.iter().map(|request| request.file.index()).collect();
        assert_eq!(order, [7, 6, 5, 4, 3, 2, 1, 0]);
    }

    #[test]
    fn more_than_was_recorded_is_read_only_from_a_fast_disk_with_much_readahead() {
        let slow = Disk { bytes_per_second: 125_000_000, ..Disk::ASSUMED };
        let bytes = |disk, readahead| {
            let profile = profile_of(vec![FileRecord::named("a")], PageRange::single(700));
            Plan::shaped(&profile.extents, approach(disk, readahead).0).bytes()
        };
        assert_eq!(bytes(&Disk::ASSUMED, Some(8 << 20)), 2 << 20);
        assert_eq!(bytes(&Disk::ASSUMED, Some(128 << 10)), PAGE_SIZE);
        assert_eq!(bytes(&Disk::ASSUMED, None), PAGE_SIZE);
        assert_eq!(bytes(&slow, Some(8 << 20)), PAGE_SIZE);
    }

    #[test]
    fn an_enormous_extent_is_cut_before_it_is_planned() {
        let profile = profile_of(vec![FileRecord::named("a"); 2], PageRange::new(0, 1 << 39));
        let kept: Vec<_> = earliest(&profile, 1 << 20).iter().map(|extent| extent.pages).collect();
        assert_eq!(kept, [PageRange::new(0, 256)]);
    }
}
