//! Whether one more clone gets the fastest map of memory, or the one that shares most.
//!
//! Each running clone has a lock on one byte far beyond the end of the memory file, and a second if it
//! got the fastest map. Its VMM holds them, so they end with it, whoever started it and however it ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::tuning::{BURST_TIME, EXTRA_PRIVATE_BYTES};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::{OrLog, open_direct, path_of, range_locks};
use quickthaw_vm::layout::Fill;

use super::classify::MemoryMap;
use super::prepared::Prepared;
use crate::snapshot::Snapshot;

const RUNNING: Range<i64> = 1 << 60..2 << 60;
const FASTEST: Range<i64> = 2 << 60..3 << 60;

/// The maps that the clone may have, the best first, and a [`Fill`] that still lacks its chunks.
/// `must_share` overrides the choice.
pub fn admit(
    snapshot: &Snapshot,
    Prepared { alone, sharing, disk, .. }: Prepared,
    must_share: Option<bool>,
    budget: u64,
) -> io::Result<(MemoryMap, Option<MemoryMap>, Option<Fill>)> {
    if alone.estimate.is_none() {
        return Ok((alone, None, None));
    }
    // Direct reads cost no copy and no second page. But what is cached need not be read at all.
    let path = path_of(&snapshot.files.memory);
    let is_cached = are_cached(snapshot, &alone.private_huge);
    let direct = (!is_cached).then(|| open_direct(&path).or_log("fill huge pages by direct I/O"));
    let file = direct.flatten().map_or_else(|| File::open(&path), Ok)?;

    let has_room = |sharing: &MemoryMap| {
        let is_short = alone.cut_bytes > 0 || alone.needed_bytes() > budget;
        let extra_bytes = alone.private_bytes().saturating_sub(sharing.private_bytes());
        let has_room =
            !is_short && join(&file, extra_bytes).or_log("count the clones") == Some(true);
        if !has_room {
            tracing::debug!(is_short, "sharing pages, because memory is short or clones are many");
        }
        has_room
    };
    let (first, second) = match sharing {
        Some(sharing) if must_share.unwrap_or_else(|| !has_room(&sharing)) => (sharing, None),
        sharing => (alone, sharing),
    };

    let threads = Pace::for_disk(&disk).threads;
    let skipped = zeros_to_skip(snapshot, &disk)?;
    Ok((first, second, Some(Fill { file: Arc::new(file), chunks: Vec::new(), skipped, threads })))
}

/// Holes cost no reading. In a file without them, a run of zeros is worth one more request if the disk
/// needs longer for it than for that.
fn zeros_to_skip(snapshot: &Snapshot, disk: &Disk) -> io::Result<PageSet> {
    let metadata = snapshot.files.memory.metadata()?;
    if metadata.blocks() * 512 < metadata.len() {
        return Ok(PageSet::default());
    }
    let nonzero = &snapshot.memory_seal.nonzero;
    let read = nonzero.bridged(disk.bytes_per_second / disk.reads_per_second / PAGE_SIZE);
    Ok(read.gaps(snapshot.memory_seal.all_pages()).collect())
}

fn are_cached(snapshot: &Snapshot, chunks: &[PageRange]) -> bool {
    let residency = Residency::of(&snapshot.files.memory).or_log("see what is cached");
    chunks.iter().all(|&chunk| {
        let cached =
            residency.as_ref().and_then(|it| it.within(chunk).or_log("see what is cached"));
        let mut data = snapshot.memory_seal.nonzero.within(chunk);
        cached.is_some_and(|cached| data.all(|pages| cached.gaps(pages).next().is_none()))
    })
}

/// Whether there is room for a clone with `extra_bytes`. Either way, `memory` now holds its place.
fn join(memory: &File, extra_bytes: u64) -> io::Result<bool> {
    let number = i64::from_ne_bytes(quickthaw_sys::random()) & (FASTEST.end - FASTEST.start - 1);
    let own_byte = |kind: Range<i64>| kind.start + number..kind.start + number + 1;
    // Locking comes first, so that two clones that start at once cannot both miss the other.
    range_locks::share(memory, own_byte(RUNNING))?;
    let room = to_usize(EXTRA_PRIVATE_BYTES / extra_bytes.max(1));
    if room == 0 {
        std::thread::sleep(BURST_TIME);
        return Ok(range_locks::others(memory, RUNNING, 1)?.is_empty());
    }
    range_locks::share(memory, own_byte(FASTEST))?;
    let has_room = range_locks::others(memory, FASTEST, room)?.len() < room;
    if !has_room {
        range_locks::release(memory, own_byte(FASTEST))?;
    }
    Ok(has_room)
}
