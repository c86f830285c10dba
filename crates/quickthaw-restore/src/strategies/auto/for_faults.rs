//! The frames for a VM whose pages are installed through a userfaultfd.

use std::sync::Arc;

use quickthaw_prefetch::loader::Source;
use quickthaw_prefetch::plan::Request;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::OrLog;
use quickthaw_vm::layout::{Piece, pieces_within};
use quickthaw_vm::uffd::{FramedPages, StoredFrame};

use super::choice::packed_path;
use super::planning::open_frames;
use super::substitute::{is_cached, reads};
use crate::frames::Original;
use crate::packed::Packed;
use crate::recipe::Recipe;
use crate::snapshot::{MEMORY, Snapshot};

#[derive(Debug)]
pub struct FramesForFaults {
    /// The pages that they supply.
    pub pages: PageSet,
    framed: FramedPages,
    source: Arc<Source>,
    reads: Vec<Request>,
}

impl FramesForFaults {
    /// The frames with `wanted` pages that are not cached. The guest's pages are `granule` small ones each.
    pub fn open(snapshot: &Snapshot, wanted: &PageSet, granule: u64) -> Option<Self> {
        let packed = Packed::open(snapshot, &packed_path(snapshot)).or_log("use the packed copy");
        let frames = open_frames(snapshot, packed.as_ref())?;
        let memory = snapshot.sources(None).or_log("use frames")?.own[MEMORY].clone();
        let packed =
            packed.map(|packed| packed.pieces).filter(|_| granule == 1).unwrap_or_default();
        let (mut pages, mut stored) = (PageSet::default(), Vec::new());
        for (original, frame, bytes) in frames.iter() {
            let held = match original {
                Original::Chunk(chunk) => vec![Piece::in_place(chunk)],
                Original::Packed(stored) => pieces_within(&packed, stored).collect(),
            };
            let new = held.iter().flat_map(|piece| piece.outside(&pages));
            let new =
                new.flat_map(|piece| wanted.within(piece.pages).map(move |it| piece.clipped(it)));
            let in_frame =
                |piece: Piece| Piece { at_page: piece.at_page - original.pages().start, ..piece };
            let pieces: Vec<_> = new.map(in_frame).collect();
            let data =
                pieces.iter().flat_map(|piece| snapshot.memory_seal.nonzero.within(piece.pages));
            if data.max_by_key(|data| data.len()).is_some_and(|data| !is_cached(&memory, data)) {
                pieces.iter().for_each(|piece| pages.insert(piece.pages));
                stored.push(StoredFrame { frame, offset: bytes.start, pieces });
            }
        }
        let in_file =
            |it: &StoredFrame| PageRange::covering(it.offset, it.frame.stored_bytes.into());
        let (reads, _) = reads(snapshot.frames_id(), &Vec::from_iter(stored.iter().map(in_file)));
        let source = Arc::new(frames.file.try_clone().and_then(Source::new).or_log("use frames")?);
        Some(Self {
            pages,
            framed: FramedPages { file: frames.file, frames: stored },
            source,
            reads,
        })
    }

    /// Has `recipe` read the frames before all else, and returns what the installer needs of them.
    pub fn load_first(self, recipe: &mut Recipe) -> FramedPages {
        if let Some((load, first)) = recipe.load.as_mut().zip(self.reads.first()) {
            load.sources.extra.push((first.file, self.source));
            load.plan.requests.splice(..0, self.reads);
        }
        self.framed
    }
}
