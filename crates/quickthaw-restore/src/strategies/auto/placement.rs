//! Where `auto` takes each page from, and in which size. All of it is pure.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, Request, Shape, dense_chunks};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, tuning};
use quickthaw_vm::layout::{MAX_RANGES_PER_LAYER, Piece};

use super::weigh::Backings;
use crate::sets::in_touch_order;
use crate::snapshot::MEMORY;

/// The touched, non-zero pages outside the runs that are read as huge folios.
pub fn scattered_pages(nonzero: &PageSet, profile: &Profile) -> PageSet {
    let wanted = profile.pages_of(MEMORY).intersection(nonzero);
    wanted.difference(&dense_chunks(&wanted, tuning::HUGE_FOLIO_FROM_PAGES))
}

/// The scattered pages, with the narrowest gaps between them where misses make that pay.
pub fn ranges_to_pack(nonzero: &PageSet, profile: &Profile, disk: &Disk) -> Vec<PageRange> {
    let scattered = scattered_pages(nonzero, profile);
    let pieces = scattered
        .bridged(tuning::PACK_BRIDGE_PAGES)
        .union(&scattered.padded(padding_pages(disk)))
        .bounded(max_pieces(disk));
    within_bound(in_touch_order(pieces.iter(), profile), &scattered)
}

/// Padding pays only on a disk that is quick to stream and slow to answer.
fn padding_pages(disk: &Disk) -> u64 {
    let per_miss = disk.bytes_per_second.saturating_mul(disk.latency_us) / 1_000_000;
    let bytes = per_miss.saturating_mul(tuning::PACK_PADDING_MISSES);
    if disk.has_cheap_folios() { bytes.min(tuning::PACK_MAX_PADDING_BYTES) / PAGE_SIZE } else { 0 }
}

fn max_pieces(disk: &Disk) -> usize {
    if disk.has_cheap_folios() { tuning::PACK_MAX_PIECES } else { MAX_RANGES_PER_LAYER }
}

/// The small pages of a clone that is alone, and after them those of one that must share. Padding comes
/// last, and is read only after a miss there.
///
/// A guest waits for all of its frames, so those need no order of need, and they shrink best in the
/// order of addresses. Only the VMM's own pages must come first.
pub fn small_pages_to_pack(
    nonzero: &PageSet,
    profile: &Profile,
    disk: &Disk,
    [alone, sharing]: [&Backings; 2],
    is_for_frames: bool,
) -> Vec<PageRange> {
    // Zeros among data are mapped from the file too.
    let scattered = scattered_pages(&dense_chunks(nonzero, 1), profile);
    let in_scattered_chunks = dense_chunks(&scattered, 1);
    let pieces = |backings: &Backings, bridge| {
        let wanted = backings.small.intersection(&in_scattered_chunks);
        let bridged = wanted.bridged(bridge).bounded(max_pieces(disk));
        bridged.intersection(&dense_chunks(&wanted, 1))
    };
    let first = pieces(alone, alone.bridge);
    let rest = pieces(sharing, sharing.bridge).difference(&first);
    let both = first.union(&rest);
    let is_slow = disk.latency_us >= tuning::PACK_SLOW_DISK_US;
    let padded = both.padded(if is_slow { padding_pages(disk) } else { 0 });
    let gaps = padded.difference(&both).intersection(&in_scattered_chunks);
    let of_the_vmm: PageSet = first_touches(profile).map(|extent| extent.pages).collect();
    let ordered = [first, rest, gaps].map(|pieces| {
        if !is_for_frames {
            return in_touch_order(pieces.iter(), profile);
        }
        let mut ranges = Vec::from_iter(pieces.iter());
        ranges.sort_by_key(|&range| of_the_vmm.within(range).next().is_none());
        ranges
    });
    within_bound(ordered.concat(), &scattered)
}

/// The pages that the VMM may touch itself during its load, one by one.
pub fn first_touches(profile: &Profile) -> impl Iterator<Item = Extent> {
    let single =
        |extent: Extent| extent.pages.chunks(1).map(move |pages| Extent { pages, ..extent });
    profile.extents_of(MEMORY).flat_map(single).take(tuning::VMM_TOUCHES)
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

/// Where folios are dear, the packed file's last one must not reach beyond what is wanted.
pub fn trim(plan: &mut Plan, packed_id: FileId, extents: &[Extent], shape: Shape) {
    let in_the_file = extents.iter().filter(|extent| extent.file == packed_id);
    let wanted = in_the_file.map(|extent| extent.pages).collect::<PageSet>().bridged(shape.bridge);
    let trimmed = |request: Request| {
        if request.file != packed_id || wanted.gaps(request.pages).next().is_none() {
            return vec![request];
        }
        let parts = wanted.within(request.pages).flat_map(|part| part.chunks(shape.max_request));
        parts.map(|pages| Request { pages, method: Method::Readahead, ..request }).collect()
    };
    plan.requests = plan.requests.drain(..).flat_map(trimmed).collect();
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
