//! Where `auto` takes each page from, and in which size. All of it is pure.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, dense_chunks};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, tuning};
use quickthaw_vm::layout::Piece;

use super::weigh::Backings;
use crate::sets::in_touch_order;
use crate::snapshot::MEMORY;

/// The touched, non-zero pages outside the runs that are read as huge folios.
pub fn scattered_pages(nonzero: &PageSet, profile: &Profile) -> PageSet {
    let wanted = profile.pages_of(MEMORY).intersection(nonzero);
    wanted.difference(&dense_chunks(&wanted, tuning::HUGE_FOLIO_FROM_PAGES))
}

/// The scattered pages and the narrowest gaps between them, where most misses of other events fall.
pub fn ranges_to_pack(nonzero: &PageSet, profile: &Profile, disk: &Disk) -> Vec<PageRange> {
    let scattered = scattered_pages(nonzero, profile);
    let pieces = scattered
        .bridged(tuning::PACK_BRIDGE_PAGES)
        .union(&scattered.padded(padding_pages(disk)))
        .bounded(tuning::PACK_MAX_PIECES);
    within_bound(in_touch_order(pieces.iter(), profile), &scattered)
}

fn padding_pages(disk: &Disk) -> u64 {
    let per_miss = disk.bytes_per_second.saturating_mul(disk.latency_us) / 1_000_000;
    per_miss.saturating_mul(tuning::PACK_PADDING_MISSES).min(tuning::PACK_MAX_PADDING_BYTES)
        / PAGE_SIZE
}

/// The small pages of a clone that is alone, and after them those of one that must share. On a slow
/// disk the narrowest gaps between them come last. Those are read only after a miss there.
pub fn small_pages_to_pack(
    nonzero: &PageSet,
    profile: &Profile,
    disk: &Disk,
    [alone, sharing]: [&Backings; 2],
) -> Vec<PageRange> {
    // Zeros among data are mapped from the file too.
    let scattered = scattered_pages(&dense_chunks(nonzero, 1), profile);
    let in_scattered_chunks = dense_chunks(&scattered, 1);
    let pieces = |backings: &Backings, bridge| {
        let wanted = backings.small.intersection(&in_scattered_chunks);
        let bridged = wanted.bridged(bridge).bounded(tuning::PACK_MAX_PIECES);
        bridged.intersection(&dense_chunks(&wanted, 1))
    };
    let first = pieces(alone, alone.bridge);
    let rest = pieces(sharing, sharing.bridge).difference(&first);
    let both = first.union(&rest);
    let is_slow = disk.latency_us >= tuning::PACK_SLOW_DISK_US;
    let padded = both.padded(if is_slow { padding_pages(disk) } else { 0 });
    let gaps = padded.difference(&both).intersection(&in_scattered_chunks);
    let ordered = [first, rest, gaps].map(|pieces| in_touch_order(pieces.iter(), profile));
    within_bound(ordered.concat(), &scattered)
}

/// Leaves out what would make a copy of the `recorded` pages too large. That is read in place.
fn within_bound(mut ranges: Vec<PageRange>, recorded: &PageSet) -> Vec<PageRange> {
    let mut room = tuning::PACK_MAX_GROWTH * recorded.bytes() + tuning::PACK_MAX_PADDING_BYTES;
    ranges.retain(|range| room.checked_sub(range.bytes()).map(|left| room = left).is_some());
    ranges
}

/// The profile's extents, moved to the files from which the layout maps them.
pub fn relocated(
    profile: &Profile,
    in_place: &PageSet,
    pieces: &[Piece],
    packed_id: FileId,
) -> Vec<Extent> {
    let mut by_address = pieces.to_vec();
    by_address.sort_unstable_by_key(|piece| piece.pages);
    let mut extents = Vec::with_capacity(profile.extents.len());
    for &extent in &profile.extents {
        if extent.file != MEMORY {
            extents.push(extent);
            continue;
        }
        extents.extend(in_place.within(extent.pages).map(|pages| Extent { pages, ..extent }));
        let first = by_address.partition_point(|piece| piece.pages.end <= extent.pages.start);
        let touched =
            by_address[first..].iter().take_while(|piece| piece.pages.start < extent.pages.end);
        extents.extend(touched.map(|piece| Extent {
            file: packed_id,
            pages: piece.stored_at(),
            ..extent
        }));
    }
    extents
}

/// The packed file is wanted whole, so the kernel may read on ahead of the loader there.
pub fn stream(plan: &mut Plan, packed_id: FileId) {
    for request in &mut plan.requests {
        if (request.file, request.method) == (packed_id, Method::HugeFolio) {
            request.method = Method::Stream;
        }
    }
}

/// The memory file's huge folios: those that one page-table entry can map, and the rest.
pub fn huge_folios(plan: &Plan, never_written: &PageSet) -> (PageSet, PageSet) {
    let requests = plan.requests.iter();
    let (whole, split): (Vec<_>, Vec<_>) = requests
        .filter(|request| (request.file, request.method) == (MEMORY, Method::HugeFolio))
        .map(|request| request.pages)
        .partition(|&pages| never_written.gaps(pages).next().is_none());
    (whole.into(), split.into())
}

/// The long runs in `cold`. A guest that enters one is likely to read on, as through a table.
pub fn long_runs(cold: &PageSet) -> PageSet {
    dense_chunks(cold, PAGES_PER_HUGE)
        .iter()
        .filter(|run| run.bytes() >= tuning::STREAMED_RUN_BYTES)
        .collect()
}

/// The anonymous memory that gets huge pages: all but where the guest is known to touch little.
///
/// Its allocator uses one free 2 MiB up before it splits the next, so little is wasted.
pub fn huge_zeros(anonymous: &PageSet, touched: &PageSet, from_pages: u64) -> PageSet {
    let thinly_used = dense_chunks(touched, 1).difference(&dense_chunks(touched, from_pages));
    dense_chunks(anonymous, PAGES_PER_HUGE).difference(&thinly_used)
}
