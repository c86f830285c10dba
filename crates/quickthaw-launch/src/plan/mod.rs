//! From a profile to the plan that is stored behind it, so that a launch has nothing to work out.

mod ext4;
mod reads;

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::lookup::LookupKind;
use quickthaw_prefetch::plan::{self as requests, Shape};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, tuning};
use quickthaw_replay::paths;
use quickthaw_replay::plan::{
    self, DOUBTFUL_WEIGHT, Device, File, Head, Look, Lookup, Method, Plan, Read,
};

pub(crate) use self::ext4::Blocks;
use self::reads::{narrowed, read};
use crate::files::open_stored;
use crate::profile::{OUTDATED_ONE_IN, ProgramProfile};
use crate::sys::fiemap;
use quickthaw_prefetch::disk::readahead_bytes;

/// A plan covers the first so many bytes of a profile. This also bounds the work of planning.
const MAX_BYTES: u64 = 64 << 30;

/// What follows the profile in the file whose number is `inode`.
pub(crate) fn encode(known: &ProgramProfile, blocks: &[Blocks], inode: u64) -> Vec<u8> {
    let mut plan = in_order_of_need(known);
    plan.devices = blocks.iter().map(device).collect();
    let executable = known.key.executable().canonicalize().unwrap_or_default();
    let number = plan.files.iter().position(|file| file.path == executable.as_os_str().as_bytes());
    let head = Head {
        is_learned: !known.wants_recording(),
        places: known.places.as_bytes(),
        inode,
        executable_size: number.map_or(0, |number| plan.files[number].size),
        first_wave: number.map(|number| reads::first_wave(&plan.reads, number)).unwrap_or_default(),
    };
    plan::encode(&head, &plan)
}

/// FAST's application prefetcher: the recorded pages in order of first use, and then any filler.
pub(crate) fn in_order_of_need(known: &ProgramProfile) -> Plan<'_> {
    let readahead = readahead_bytes(known.key.executable()).unwrap_or(0);
    let disk = known.disk.unwrap_or(Disk::ASSUMED);
    let mut reads =
        reads::in_order_of_need(&known.profile, &earliest(&known.profile, MAX_BYTES), &disk);
    if readahead >= tuning::LAUNCH_FILLER_READAHEAD_BYTES
        && disk.bytes_per_second >= tuning::LAUNCH_FILLER_BYTES_PER_SECOND
    {
        reads.extend(reads::filler(&reads));
    }
    with_reads(known, reads, readahead)
}

/// FAST's sorted prefetch: one sweep over the disk. Without addresses, inode numbers have to do.
pub(crate) fn in_physical_order(known: &ProgramProfile, budget: u64) -> Plan<'_> {
    let shape = Shape { huge_from: None, ..Shape::for_disk(&known.disk.unwrap_or(Disk::ASSUMED)) };
    let requests = requests::Plan::shaped(&earliest(&known.profile, budget), shape).within(budget);
    let reads = sorted(requests, &known.profile);
    Plan { bytes_in_flight: tuning::LAUNCH_SORTED_IN_FLIGHT_BYTES, ..with_reads(known, reads, 0) }
}

fn sorted(mut plan: requests::Plan, profile: &Profile) -> Vec<Read> {
    plan.requests.sort_unstable_by_key(|request| (request.file, request.pages));
    let mut placed = Vec::new();
    for requests in plan.requests.chunk_by(|a, b| a.file == b.file) {
        let Some((file, _)) = open_stored(profile.files[requests[0].file].name()) else { continue };
        let Ok(status) = file.metadata() else { continue };
        placed.extend(requests.iter().map(|request| {
            let first = fiemap::extents(&file, request.pages.offset()).into_iter().next();
            ((status.dev(), first.map(|bytes| bytes.start), status.ino()), request)
        }));
    }
    placed.sort_by_key(|(place, _)| *place);
    placed.iter().filter_map(|(_, r)| read(r.file, r.pages, Method::Pages)).collect()
}

fn device(blocks: &Blocks) -> Device<'_> {
    Device {
        path: blocks.device.as_os_str().as_bytes(),
        mount: blocks.mount.as_os_str().as_bytes(),
        file_system: blocks.file_system,
        pages: blocks.pages.iter().copied().filter_map(narrowed).collect(),
    }
}

fn with_reads(known: &ProgramProfile, reads: Vec<Read>, readahead: u64) -> Plan<'_> {
    let profile = &known.profile;
    let lookups = profile.lookups.iter().map(|lookup| Lookup {
        path: lookup.path().as_os_str().as_bytes(),
        kind: match lookup.kind {
            LookupKind::Resolve => Look::Resolve,
            LookupKind::Link => Look::Link,
            LookupKind::List => Look::List,
        },
    });
    let length_micros = profile.extents.last().map_or(0, |extent| u64::from(extent.at_micros));
    Plan {
        bytes_in_flight: in_flight(&known.disk.unwrap_or(Disk::ASSUMED)),
        trusted_until: known.trusted_until(),
        watch_ms: 2 * length_micros / 1000 + 1000,
        tolerated_bytes: (profile.bytes() / tuning::LAUNCH_MISSED_ONE_IN)
            .max(readahead * tuning::LAUNCH_TOLERATED_MISSES)
            .max(tuning::LAUNCH_TOLERATED_BYTES),
        devices: Vec::new(),
        files: files(known, &reads),
        lookups: spread(lookups.collect()),
        reads,
    }
}

fn in_flight(disk: &Disk) -> u64 {
    let streamed = (disk.bytes_per_second / 1000).saturating_mul(tuning::LAUNCH_IN_FLIGHT_MS);
    tuning::clamp(streamed, tuning::LAUNCH_IN_FLIGHT_BYTES)
}

/// Lookups in one folder mostly wait for the same blocks. So the first in each folder moves ahead, and
/// the threads wait for different ones.
fn spread(mut lookups: Vec<Lookup<'_>>) -> Vec<Lookup<'_>> {
    let mut folders = HashSet::new();
    for window in lookups.chunks_mut(tuning::LAUNCH_SPREAD_LOOKUPS) {
        window.sort_by_cached_key(|lookup| !folders.insert(paths::parent(lookup.path)));
    }
    lookups
}

/// A file's weight is such that whatever [`ProgramProfile::needs_refresh`] would find is doubted.
fn files<'a>(known: &'a ProgramProfile, reads: &[Read]) -> Vec<File<'a>> {
    let profile = &known.profile;
    let mut visits = vec![0usize; profile.files.len()];
    reads.iter().for_each(|read| visits[read.file as usize] += 1);
    let share = |part: u64, whole: u64| {
        let weight = u128::from(part) * u128::from(OUTDATED_ONE_IN * u64::from(DOUBTFUL_WEIGHT));
        u32::try_from(weight.div_ceil(whole.max(1).into())).unwrap_or(u32::MAX)
    };
    let (bytes, count) = (profile.bytes(), profile.files.len() as u64);
    let files = profile.files.iter().zip(profile.pages_by_file()).zip(visits);
    let files = files.map(|((record, pages), visits)| File {
        path: record.name().as_os_str().as_bytes(),
        size: record.identity.size,
        modified_ns: record.identity.modified_ns.try_into().unwrap_or(0),
        weight: share(pages.bytes(), bytes).max(share(1, count)),
        is_revisited: visits > 1,
    });
    let mut files: Vec<_> = files.collect();
    known.own_files().into_iter().for_each(|number| files[number].weight = DOUBTFUL_WEIGHT);
    for &number in &known.rewritten {
        files.get_mut(number).into_iter().for_each(|file| file.weight = 0);
    }
    files
}

/// The first extents, up to `budget` bytes.
fn earliest(profile: &Profile, budget: u64) -> Vec<Extent> {
    let mut pages_left = budget.min(MAX_BYTES) / PAGE_SIZE;
    let fit = |extent: &Extent| {
        let PageRange { start, end } = extent.pages;
        let pages = PageRange::new(start, end.min(start + pages_left));
        pages_left -= pages.len();
        (!pages.is_empty()).then_some(Extent { pages, ..*extent })
    };
    profile.extents.iter().map_while(fit).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::time::Duration;

    use quickthaw_prefetch::FileId;
    use quickthaw_prefetch::profile::FileRecord;

    use super::*;

    fn profile_of(mut files: Vec<FileRecord>, size: u64, pages: PageRange) -> Profile {
        files.iter_mut().for_each(|file| file.identity.size = size);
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
                (fiemap::extents(&file, 0).first().expect("this test needs FIEMAP").start, path)
            })
            .collect();
        files.sort_by(|a, b| b.cmp(a));
        let records = files.iter().map(|(_, path)| FileRecord::named(path)).collect();
        let profile = profile_of(records, 8192, PageRange::new(0, 2));
        let reads = sorted(requests::Plan::contiguous(&profile.extents, 0), &profile);
        assert_eq!(
            reads.iter().map(|read| read.file).collect::<Vec<_>>(),
            [7, 6, 5, 4, 3, 2, 1, 0]
        );
    }

    #[test]
    fn the_first_lookup_in_each_folder_moves_ahead() {
        let lookup = |path: &'static str| Lookup { path: path.as_bytes(), kind: Look::Resolve };
        let spread = spread(["/a/1", "/a/2", "/b/1", "/a/3", "/c/1"].map(lookup).into());
        assert_eq!(spread, ["/a/1", "/b/1", "/c/1", "/a/2", "/a/3"].map(lookup));
    }

    #[test]
    fn an_enormous_extent_is_cut_before_it_is_planned() {
        let files = vec![FileRecord::named("a"); 2];
        let profile = profile_of(files, 1 << 51, PageRange::new(0, 1 << 39));
        let kept: Vec<_> = earliest(&profile, 1 << 20).iter().map(|extent| extent.pages).collect();
        assert_eq!(kept, [PageRange::new(0, 256)]);
    }
}
