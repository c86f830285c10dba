//! A snapshot's files, as a list of the blobs that hold their pages.
//!
//! A blob is a row of frames, each compressed and checksummed on its own, so that a miss fetches
//! one frame by a range request. Every non-zero page is in one chunk. Those that the profile names
//! are in the loading set too.

use std::fmt;
use std::ops::Range;

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, to_usize};
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::{Codec, Decoder, Digest, Frame};
use crate::objects::Objects;

pub const INDEXES: &str = "indexes";
pub const BLOBS: &str = "blobs";

pub const MAX_FRAME_PAGES: u64 = 64;
pub const MAX_BLOB_PAGES: u64 = 4096;
pub const MAX_FILES: usize = 64;
pub const MAX_FILE_BYTES: u64 = 1 << 37;

/// Time is allowed for an index of this size, which suits about 20 GB of pages.
const USUAL_INDEX_BYTES: u64 = 8 << 20;

/// The hash of an encoded index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct IndexId(pub blake3::Hash);

impl IndexId {
    pub fn of(encoded: &[u8]) -> Self {
        Self(blake3::hash(encoded))
    }

    pub fn key(self) -> String {
        format!("{INDEXES}/{self}")
    }

    pub fn damaged(self, cause: impl fmt::Display) -> Error {
        Error::Damaged { key: self.key(), cause: cause.to_string() }
    }

    pub fn verify(self, bytes: &[u8]) -> Result<()> {
        if Self::of(bytes) == self {
            Ok(())
        } else {
            Err(self.damaged("its checksum does not match"))
        }
    }

    /// For bytes that have been verified.
    pub fn decode<I: Format>(self, bytes: &[u8]) -> Result<I> {
        I::decode(bytes).map_err(|error| self.damaged(error))
    }
}

impl fmt::Display for IndexId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<IndexId> for String {
    fn from(id: IndexId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for IndexId {
    type Error = blake3::HexError;

    fn try_from(hex: String) -> std::result::Result<Self, Self::Error> {
        hex.parse().map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BlobId {
    /// Of the stored bytes.
    pub hash: blake3::Hash,
    /// Above zero for a copy that was stored while the collector was removing the one before.
    pub copy: u32,
}

impl BlobId {
    pub fn key(self) -> String {
        format!("{BLOBS}/{}.{}", self.hash, self.copy)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (hash, copy) = name.split_once('.')?;
        Some(Self { hash: hash.parse().ok()?, copy: copy.parse().ok()? })
    }
}

/// A frame in a blob. Its codec is LZ4.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlobFrame {
    /// Among [`Index::files`].
    pub file: FileId,
    /// In the order in which they are stored. A file's last page is padded with zeros.
    pub pages: Vec<PageRange>,
    pub stored_bytes: u32,
    /// Of the pages.
    pub digest: Digest,
}

impl BlobFrame {
    pub fn page_count(&self) -> u64 {
        self.pages.iter().map(|range| range.len()).sum()
    }

    /// The pages, if `stored` is what was written for this frame.
    pub fn unpack(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let Self { stored_bytes, digest, .. } = *self;
        let page_count = self.page_count().try_into().ok()?;
        let frame = Frame { codec: Codec::Lz4, stored_bytes, page_count, digest };
        let mut pages = vec![0; frame.page_bytes()];
        Decoder::default().unpack(&frame, stored, &mut pages).ok()?;
        Some(pages)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blob {
    pub id: BlobId,
    pub frames: Vec<BlobFrame>,
}

impl Blob {
    /// Where `frames` lie in the object.
    pub fn bytes_of(&self, frames: Range<usize>) -> Range<u64> {
        let before =
            |end: usize| self.frames[..end].iter().map(|f| u64::from(f.stored_bytes)).sum();
        before(frames.start)..before(frames.end)
    }

    pub fn size(&self) -> u64 {
        self.bytes_of(0..self.frames.len()).end
    }

    pub fn page_count(&self) -> u64 {
        self.frames.iter().map(BlobFrame::page_count).sum()
    }

    /// The pages of `frame`, from `stored`, which is the blob from byte `start` on.
    pub fn unpack(&self, frame: usize, start: u64, stored: &[u8]) -> Result<Vec<u8>> {
        let bytes = self.bytes_of(frame..frame + 1);
        let packed = stored.get(to_usize(bytes.start - start)..to_usize(bytes.end - start));
        packed.and_then(|packed| self.frames[frame].unpack(packed)).ok_or_else(|| {
            let cause = format!("its bytes {bytes:?} do not match their checksum");
            Error::Damaged { key: self.id.key(), cause }
        })
    }

    /// Whether it is within the limits, and within files of these sizes.
    pub(crate) fn fits(&self, sizes: &[u64]) -> bool {
        let frame_fits = |frame: &BlobFrame| {
            let end = sizes.get(frame.file.index()).map_or(0, |size| size.div_ceil(PAGE_SIZE));
            frame.pages.iter().all(|range| !range.is_empty() && range.end <= end)
                && (1..=MAX_FRAME_PAGES).contains(&frame.page_count())
                && (1..=2 * frame.page_count() * PAGE_SIZE).contains(&frame.stored_bytes.into())
        };
        self.frames.iter().all(frame_fits) && (1..=MAX_BLOB_PAGES).contains(&self.page_count())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileEntry {
    pub name: String,
    pub size: u64,
    /// That of its seal.
    pub digest: blake3::Hash,
}

/// What only the layers above read, each in its own format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Metadata {
    pub manifest: String,
    pub details: String,
    pub profile: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Index {
    // Its name in the sample of format 1. The stored form has no names.
    #[serde(rename = "papers")]
    pub metadata: Metadata,
    pub files: Vec<FileEntry>,
    /// In load order.
    pub loading: Vec<Blob>,
    /// By file and page.
    pub chunks: Vec<Blob>,
}

impl Index {
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        self.loading.iter().chain(&self.chunks)
    }

    pub fn profile(&self, id: IndexId) -> Result<Profile> {
        Profile::decode(&*self.metadata.profile).map_err(|error| id.damaged(error))
    }
}

impl Format for Index {
    const NAME: &'static str = "snapshot index";
    const MAGIC: [u8; 8] = *b"QTINDEX\0";
    const VERSION: u32 = 1;

    fn validate(&self) -> std::result::Result<(), String> {
        let is_plain = |file: &FileEntry| {
            let allowed = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
            let name = &file.name;
            name.starts_with(char::is_alphabetic)
                && name.chars().all(allowed)
                && file.size <= MAX_FILE_BYTES
        };
        if self.files.len() > MAX_FILES || !self.files.iter().all(is_plain) {
            return Err("it names too many files, or an unusable one".into());
        }
        let sizes: Vec<_> = self.files.iter().map(|file| file.size).collect();
        if !self.blobs().all(|blob| blob.fits(&sizes)) {
            return Err("a blob is empty, too large, or outside its file".into());
        }
        let frames = self.chunks.iter().flat_map(|chunk| &chunk.frames);
        let ranges = frames.flat_map(|frame| frame.pages.iter().map(|range| (frame.file, range)));
        if !ranges.is_sorted_by(|a, b| (a.0, a.1.end) <= (b.0, b.1.start)) {
            return Err("its chunks overlap, or are out of order".into());
        }
        Ok(())
    }
}

/// An index or an overlay that is about to be stored.
pub trait Uploadable: Format {
    /// Those that are stored with it, in the order in which they were packed.
    fn new_blobs(&mut self) -> Vec<&mut Blob>;

    /// Changes its hash, and not its meaning.
    fn vary(&mut self);
}

impl Uploadable for Index {
    fn new_blobs(&mut self) -> Vec<&mut Blob> {
        self.loading.iter_mut().chain(&mut self.chunks).collect()
    }

    fn vary(&mut self) {
        self.metadata.manifest.push(' ');
    }
}

impl dyn Objects + '_ {
    /// The encoded index or overlay, once it matches its hash.
    pub fn index_bytes(&self, id: IndexId) -> Result<Vec<u8>> {
        let mut expected_bytes = 0;
        self.retry(|| {
            // The first try is brief, so that a stall is soon left behind.
            let timeout = self.time_for(std::mem::replace(&mut expected_bytes, USUAL_INDEX_BYTES));
            let bytes = self.get_once(&id.key(), None, timeout)?.bytes;
            id.verify(&bytes).map(|()| bytes)
        })
    }

    pub fn index<I: Format>(&self, id: IndexId) -> Result<I> {
        id.decode(&self.index_bytes(id)?)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use quickthaw_formats::{assert_whole, bytes, path};
    use quickthaw_prefetch::identity::Seal;

    use super::*;

    #[test]
    fn version_1_opens_and_its_chunk_gives_the_sealed_file() {
        let index = assert_whole("v1/index", Index::load(&path("v1/index")));
        let (chunk, stored, file) =
            (&index.chunks[0], bytes("v1/chunk"), tempfile::tempfile().unwrap());
        let pages = chunk.frames[0].unpack(&stored).unwrap();
        let numbers = chunk.frames[0].pages.iter().flat_map(|range| range.start..range.end);
        for (number, page) in numbers.zip(pages.chunks(to_usize(PAGE_SIZE))) {
            file.write_all_at(page, number * PAGE_SIZE).unwrap();
        }
        file.set_len(index.files[0].size).unwrap();
        assert_eq!(Seal::read(&file).unwrap().digest, index.files[0].digest);
        assert_eq!(chunk.id.key(), format!("blobs/{}.0", blake3::hash(&stored)));
    }
}
