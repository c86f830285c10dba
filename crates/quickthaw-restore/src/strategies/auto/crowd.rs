//! How many running clones of a snapshot hold more private memory than they have to.
//!
//! Each of them has a shared lock on one byte far beyond the end of the memory file. The VMM holds
//! it, so it ends with the clone, whoever started that and however it ends.

use std::fs::File;
use std::io;

use quickthaw_prefetch::tuning::EXTRA_PRIVATE_BYTES;
use quickthaw_sys::range_locks;

const PLACES: std::ops::Range<i64> = 1 << 60..1 << 61;

/// Whether there is room for a clone with `extra_bytes`. If so, `memory` now holds its place.
pub fn join(memory: &File, extra_bytes: u64) -> io::Result<bool> {
    let room = (EXTRA_PRIVATE_BYTES / extra_bytes.max(1)).max(1);
    let place = PLACES.start | i64::from_ne_bytes(quickthaw_sys::random()) & (PLACES.start - 1);
    // Locking comes first, so that two clones that start at once cannot both miss the other.
    range_locks::share(memory, place)?;
    let has_room = range_locks::count_others(memory, PLACES, room)? < room;
    if !has_room {
        range_locks::release(memory, place)?;
    }
    Ok(has_room)
}
