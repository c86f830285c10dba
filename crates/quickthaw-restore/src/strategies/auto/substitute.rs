//! Changes a recipe so that it takes pages from frames, wherever their originals are not cached.

use std::io;
use std::sync::Arc;

use quickthaw_prefetch::loader::{Source, Sources};
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, Request};
use quickthaw_prefetch::{FileId, PageRange, PageSet};
use quickthaw_sys::limits::MemoryRoom;
use quickthaw_vm::claim::Allowance;
use quickthaw_vm::decoded::{Arrivals, Decoded};
use quickthaw_vm::layout::{Layout, Piece, pieces_within};

use super::compress::decoders;
use crate::decode::shared::SharedMemory;
use crate::decode::{Decode, Destination, Task};
use crate::frames::{Frames, Original};
use crate::recipe::Load;
use crate::snapshot::{MEMORY, Snapshot};

/// So many pages of a frame's original stand for all of it, when the page cache is asked.
const PROBES: u64 = 3;

/// Each decoder has two buffers of a frame's size, and the codec's tables.
const BUFFER_BYTES: u64 = 8 << 20;

/// Returns what is to be decoded. If that is nothing, `load` and `layout` stay as they were.
///
/// The snapshot `is_hot` if an earlier restore has left its frames in the page cache.
pub fn substitute(
    snapshot: &Snapshot,
    frames: &Frames,
    is_hot: bool,
    room: MemoryRoom,
    allowance: &Allowance,
    load: &mut Load,
    layout: &mut Layout,
) -> io::Result<Option<Decode>> {
    // The shared memory is an image of the memory file, followed by one of the packed copy.
    let packed_at = snapshot.memory_seal.all_pages().end.next_multiple_of(PAGES_PER_HUGE);
    let mut tasks = tasks(snapshot, frames, packed_at, load, layout);
    let places = tasks.iter().filter_map(|task| match task.destination {
        Destination::Shared { place, .. } => Some(place),
        Destination::Private(_) => None,
    });
    let shared_bytes = places.map(PageRange::bytes).sum::<u64>();
    let decoded_bytes = tasks.iter().map(|task| task.frame.page_bytes() as u64).sum::<u64>();
    let threads = decoders(decoded_bytes);
    let own_bytes = shared_bytes + threads as u64 * BUFFER_BYTES;
    if tasks.is_empty() || !room.holds_guest(layout.guest_bytes + own_bytes) {
        return Ok(None);
    }
    let ends = frames.list.frames.iter().map(|(original, _)| original.pages().end);
    let pages = packed_at + ends.max().unwrap_or(0);
    let shared = match shared_bytes {
        0 => None,
        _ => match SharedMemory::open(frames, pages, shared_bytes, allowance)? {
            Some(shared) => Some(Arc::new(shared)),
            None => return Ok(None),
        },
    };
    let given = shared.as_ref().map(|it| io::Result::Ok((it.open_for_vmm()?, it.claim.clone())));
    let given = given.transpose()?;
    let source = Arc::new(Source::new(frames.file.try_clone()?)?);

    // Nothing fails from here on.
    let (mut pieces, mut private) = (Vec::<Piece>::new(), PageSet::default());
    let (mut from_memory, mut from_packed) = (Vec::new(), Vec::new());
    for task in &tasks {
        match &task.destination {
            Destination::Private(chunk) => private.insert(*chunk),
            Destination::Shared { place, pieces: own, is_huge } => {
                pieces.extend(own);
                match is_huge {
                    true => from_memory.push(*place),
                    false => from_packed
                        .push(PageRange::new(place.start - packed_at, place.end - packed_at)),
                }
            }
        }
    }
    let guest_pages: PageSet = pieces.iter().map(|piece| piece.pages).collect();
    layout.huge = layout.huge.difference(&guest_pages);
    if let Some((_, plain)) = &mut layout.packed {
        *plain = plain.iter().flat_map(|piece| piece.outside(&guest_pages)).collect();
    }
    let replaced = [(MEMORY, from_memory.into()), (snapshot.packed_id(), from_packed.into())];
    let (kept, replaced) = split(std::mem::take(&mut load.plan), &replaced);

    let frames_id = snapshot.frames_id();
    let stored = |task: &Task| PageRange::covering(task.offset, task.frame.stored_bytes.into());
    let (reads, completing) = reads(frames_id, &Vec::from_iter(tasks.iter().map(stored)));
    if is_hot
        && shared.as_ref().is_some_and(|shared| shared.is_new)
        && reads.last().is_some_and(|last| source.is_resident(last.pages))
    {
        // The snapshot is restored often. Once its originals are cached too, nothing has to be decoded.
        load.when_idle.requests.extend(replaced);
    }
    // The VMM's own few pages, which come first, must not wait behind the frames.
    let is_the_vmms = |request: &&Request| {
        request.file == MEMORY
            && request.method == Method::Readahead
            && layout
                .fill
                .iter()
                .flat_map(|fill| &fill.chunks)
                .any(|chunk| !chunk.overlap(request.pages).is_empty())
    };
    let first = kept.iter().take_while(is_the_vmms).count();
    tasks.iter_mut().zip(completing).for_each(|(task, request)| task.request = first + request);
    load.plan.requests = [&kept[..first], &reads, &kept[first..]].concat();
    load.sources.extra.push((frames_id, source));

    let arrivals = Arc::new(Arrivals::expecting(tasks.len()));
    layout.decoded = Some(Decoded { shared: given, pieces, private, arrivals: arrivals.clone() });
    let (frames, memory) = (frames.file.clone(), snapshot.files.memory.clone());
    Ok(Some(Decode { frames, memory, tasks, shared, arrivals, threads }))
}

/// The frames whose pages the recipe would have to read from the disk.
fn tasks(
    snapshot: &Snapshot,
    frames: &Frames,
    packed_at: u64,
    load: &Load,
    layout: &Layout,
) -> Vec<Task> {
    let private: PageSet = layout.fill.iter().flat_map(|fill| fill.chunks.clone()).collect();
    let requests = load.plan.requests.iter();
    let folios = requests.filter(|it| (it.file, it.method) == (MEMORY, Method::HugeFolio));
    let folios: PageSet = folios.map(|request| request.pages).collect();
    let packed = load.plan.pages_of(snapshot.packed_id());
    let pieces = layout.packed.as_ref().map_or(&[][..], |(_, pieces)| pieces);
    let is_cached = |file, pages| load.sources.open(file).is_some_and(|it| is_cached(&it, pages));
    let destination = |original| match original {
        Original::Chunk(chunk) => {
            // A hole may never enter the page cache.
            let data = snapshot.memory_seal.nonzero.within(chunk).max_by_key(|data| data.len())?;
            let pieces = vec![Piece::in_place(chunk)];
            match (private.contains(chunk.start), folios.contains(chunk.start)) {
                (false, false) => None,
                _ if is_cached(MEMORY, data) => None,
                (true, _) => Some(Destination::Private(chunk)),
                (false, true) => Some(Destination::Shared { place: chunk, pieces, is_huge: true }),
            }
        }
        Original::Packed(stored) => {
            let is_wanted = packed.within(stored).next().is_some();
            let moved = |piece: Piece| Piece { at_page: packed_at + piece.at_page, ..piece };
            (is_wanted && !is_cached(snapshot.packed_id(), stored)).then(|| Destination::Shared {
                place: PageRange::new(packed_at + stored.start, packed_at + stored.end),
                pieces: pieces_within(pieces, stored).map(moved).collect(),
                is_huge: false,
            })
        }
    };
    let task = |(index, (original, frame, bytes)): (_, (_, _, std::ops::Range<u64>))| {
        Some(Task {
            frame,
            index,
            offset: bytes.start,
            request: 0,
            destination: destination(original)?,
        })
    };
    frames.iter().enumerate().filter_map(task).collect()
}

/// Parts `plan` into the requests outside the `replaced` pages of each file, and those inside.
fn split(plan: Plan, replaced: &[(FileId, PageSet)]) -> (Vec<Request>, Vec<Request>) {
    let (mut outside, mut inside) = (Vec::new(), Vec::new());
    for request in plan.requests {
        let Some((_, replaced)) = replaced.iter().find(|(file, _)| *file == request.file) else {
            outside.push(request);
            continue;
        };
        let part = |pages| match pages == request.pages {
            true => request,
            false => Request { pages, method: Method::Readahead, ..request },
        };
        outside.extend(replaced.gaps(request.pages).map(part));
        inside.extend(replaced.within(request.pages).map(part));
    }
    (outside, inside)
}

/// A hint, from a few of `pages`.
pub fn is_cached(source: &Source, pages: PageRange) -> bool {
    let probes = (0..PROBES).map(|n| pages.start + (pages.len() - 1) * n / (PROBES - 1));
    probes.map(PageRange::single).all(|probe| source.is_resident(probe))
}

/// The requests for frames that are `stored` in these pages, and for each frame the one that completes it.
///
/// Frames are read one by one at first, so that decoding starts early. Later ones are read as huge
/// folios, which take the kernel far less work.
pub fn reads(file: FileId, stored: &[PageRange]) -> (Vec<Request>, Vec<usize>) {
    let wanted: PageSet = stored.iter().copied().collect();
    let folios_from = stored.first().map_or(0, |first| first.start) + PAGES_PER_HUGE;
    let (mut requests, mut completing) = (Vec::<Request>::new(), Vec::new());
    for frame in stored {
        for part in frame.split_at_multiples(PAGES_PER_HUGE) {
            let read_up_to = requests.last().map_or(0, |last| last.pages.end);
            let chunk = part.widened(PAGES_PER_HUGE);
            if part.end <= read_up_to {
                continue;
            }
            requests.push(
                match chunk.start >= folios_from && wanted.gaps(chunk).next().is_none() {
                    true => Request { file, pages: chunk, method: Method::HugeFolio },
                    false => {
                        let pages = PageRange::new(part.start.max(read_up_to), part.end);
                        Request { file, pages, method: Method::Readahead }
                    }
                },
            );
        }
        completing.push(requests.len() - 1);
    }
    (requests, completing)
}
