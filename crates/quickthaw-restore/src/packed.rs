//! A compact copy of some pages of the memory file: FaaSnap's loading set, REAP's working set.
//!
//! The file is an envelope that lists the pieces, then their pages, from the next 2 MiB boundary.
//! Unlike a profile it holds guest memory, so it is used only while it provably matches.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::pages::{MAX_PAGE, PAGES_PER_HUGE};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, sparse};
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, open_regular, replace_file, unix_time};
use quickthaw_vm::layout::Piece;
use rustix::fs::{Advice, fadvise};
use serde::{Deserialize, Serialize};

use crate::snapshot::Snapshot;

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    memory: blake3::Hash,
    /// The file is given this time once it is complete, so that any later write shows.
    modified_seconds: u64,
    /// In the order in which they are stored.
    ranges: Vec<PageRange>,
}

impl Format for Header {
    const NAME: &'static str = "loading set";
    const MAGIC: [u8; 8] = *b"QTPACKED";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let sane = self.ranges.iter().all(|range| !range.is_empty() && range.end <= MAX_PAGE);
        let distinct = || {
            PageSet::from(self.ranges.clone()).pages()
                == self.ranges.iter().map(|r| r.len()).sum::<u64>()
        };
        if sane && distinct() { Ok(()) } else { Err("its ranges are empty or overlap".into()) }
    }
}

impl Header {
    fn modified(&self) -> Option<SystemTime> {
        UNIX_EPOCH.checked_add(Duration::from_secs(self.modified_seconds))
    }

    fn pieces(&self, header_bytes: u64) -> Vec<Piece> {
        let mut next = header_bytes.div_ceil(PAGE_SIZE).next_multiple_of(PAGES_PER_HUGE);
        let place = |&pages: &PageRange| {
            next += pages.len();
            Piece { pages, at_page: next - pages.len() }
        };
        self.ranges.iter().map(place).collect()
    }
}

/// A packed copy that a restore has to go without.
#[derive(Debug, thiserror::Error)]
#[error("ignoring {}: {reason}", path.display())]
pub struct PackedError {
    path: PathBuf,
    reason: Unusable,
}

#[derive(Debug, thiserror::Error)]
enum Unusable {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Header(#[from] envelope::Error),
    #[error("it was made from another memory file")]
    OtherMemory,
    #[error("it has changed since it was written")]
    Changed,
}

#[derive(Clone, Debug)]
pub struct Packed {
    pub file: Arc<File>,
    /// In the order in which they are stored.
    pub pieces: Vec<Piece>,
}

impl Packed {
    /// Packs `ranges` of the snapshot's memory into `path`, unless it holds exactly those already.
    pub fn ensure(
        snapshot: &Snapshot,
        path: &Path,
        ranges: Vec<PageRange>,
    ) -> Result<(), envelope::Error> {
        let is_same = |packed: Self| packed.pieces.iter().map(|piece| &piece.pages).eq(&ranges);
        if Self::open(snapshot, path).or_log("keep a packed copy").is_some_and(is_same) {
            return Ok(());
        }
        Self::write(path, &snapshot.files.memory, &snapshot.memory_seal, ranges)
    }

    /// Copies the disjoint `ranges` of `memory`, in that order, to `path`.
    fn write(
        path: &Path,
        memory: &File,
        seal: &Seal,
        ranges: Vec<PageRange>,
    ) -> Result<(), envelope::Error> {
        if !seal.is_read() {
            return Err(io::Error::other("the memory file has not been hashed").into());
        }
        let now = unix_time().as_secs();
        let header =
            Header { memory: seal.digest, modified_seconds: now.saturating_sub(2), ranges };
        let encoded = header.encode()?;
        Ok(replace_file(path, |file| {
            file.write_all(&encoded)?;
            for piece in header.pieces(encoded.len() as u64) {
                sparse::for_each_chunk(memory, [piece.pages], |chunk, bytes| {
                    file.write_all_at(bytes, piece.clipped(chunk).at_page * PAGE_SIZE)
                })?;
            }
            if quickthaw_prefetch::identity::Stamp::read(memory)? != seal.stamp {
                return Err(io::Error::other("the memory file changed while it was being copied"));
            }
            // Running clones map this file, and `O_TRUNC` would take even their private copies away.
            file.set_permissions(Permissions::from_mode(0o400))?;
            file.set_modified(header.modified().unwrap_or(UNIX_EPOCH))
        })?)
    }

    /// Fails unless the file is unchanged, and is a copy from the snapshot's memory.
    pub fn open(snapshot: &Snapshot, path: &Path) -> Result<Self, PackedError> {
        Self::read(path, &snapshot.memory_seal)
            .map_err(|reason| PackedError { path: path.to_owned(), reason })
    }

    fn read(path: &Path, seal: &Seal) -> Result<Self, Unusable> {
        let mut file = open_regular(path)?;
        fadvise(&file, 0, None, Advice::Random).map_err(io::Error::from)?;
        let header = Header::decode(&file)?;
        fadvise(&file, 0, None, Advice::Normal).map_err(io::Error::from)?;
        let header_bytes = io::Seek::stream_position(&mut file)?;
        let pieces = header.pieces(header_bytes);
        let metadata = file.metadata()?;
        if !seal.is_read()
            || header.memory != seal.digest
            || pieces.iter().any(|p| p.pages.end > seal.all_pages().end)
        {
            return Err(Unusable::OtherMemory);
        }
        let size = pieces.last().map_or(header_bytes, |last| last.stored_at().end * PAGE_SIZE);
        if metadata.len() != size || metadata.modified().ok() != header.modified() {
            return Err(Unusable::Changed);
        }
        Ok(Self { file: Arc::new(file), pieces })
    }

    /// Where the pages lie in the packed file.
    pub fn stored(&self) -> PageSet {
        self.pieces.iter().map(|piece| piece.stored_at()).collect()
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes, path};

    use super::*;

    #[test]
    fn version_1_opens_and_its_pieces_stay_in_place() {
        let header = assert_whole("v1/packed", Header::load(&path("v1/packed")));
        let pieces = header.pieces(bytes("v1/packed").len() as u64);
        assert_eq!(Vec::from_iter(pieces.iter().map(|piece| piece.at_page)), [512, 522]);
    }
}
