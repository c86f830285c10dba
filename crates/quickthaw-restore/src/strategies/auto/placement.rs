//! Where `auto` takes each page from, and in which size. All of it is pure.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, dense_chunks};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, tuning};
use quickthaw_vm::layout::Piece;

use crate::sets::in_touch_order;
use crate::snapshot::MEMORY;

/// The touched, non-zero pages outside the runs that are read as huge folios.
pub fn scattered_pages(nonzero: &PageSet, profile: &Profile) -> PageSet {
    let wanted = profile.pages_of(MEMORY).intersection(nonzero);
    wanted.difference(&dense_chunks(&wanted, tuning::HUGE_FOLIO_FROM_PAGES))
}

/// The scattered pages and the narrowest gaps between them, where most misses of other events fall.
pub fn ranges_to_pack(nonzero: &PageSet, profile: &Profile, disk: &Disk) -> Vec<PageRange> {
    let per_miss = disk.bytes_per_second.saturating_mul(disk.latency_us) / 1_000_000;
    let padding =
        per_miss.saturating_mul(tuning::PACK_PADDING_MISSES).min(tuning::PACK_MAX_PADDING_BYTES)
            / PAGE_SIZE;
    let scattered = scattered_pages(nonzero, profile);
    let pieces = scattered
        .bridged(tuning::PACK_BRIDGE_PAGES)
        .union(&scattered.padded(padding))
        .bounded(tuning::PACK_MAX_PIECES);
    in_touch_order(pieces.iter(), profile)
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
pub fn huge_zeros(anonymous: &PageSet, touched: &PageSet) -> PageSet {
    let thinly_used =
        dense_chunks(touched, 1).difference(&dense_chunks(touched, tuning::HUGE_ZEROS_FROM_PAGES));
    dense_chunks(anonymous, PAGES_PER_HUGE).difference(&thinly_used)
}
