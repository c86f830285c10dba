//! Cuts a version's files into blobs.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use quickthaw_pages::{Codec, Encoder};
use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::pages::grouped;
use quickthaw_prefetch::{FileId, PageRange, PageSet, to_usize};
use quickthaw_store::transfer::SealedFile;

use super::index::{
    Blob, BlobId, FileEntry, Frame, Index, MAX_BLOB_PAGES, MAX_FRAME_PAGES, Metadata,
};

/// Chunks and their frames cover aligned windows, so that equal parts of two files give equal blobs.
const CHUNK_PAGES: u64 = 256;
const CHUNK_FRAME_PAGES: u64 = 16;

/// A loading set is cut into about this many parts, which are fetched at once.
const LOADING_PARTS: u64 = 8;
const MIN_LOADING_PAGES: u64 = 512;

/// Pages of one file.
pub type Span = (FileId, PageRange);
/// The pages of each frame of a blob. A frame's pages are all of one file.
type BlobPlan = Vec<Vec<Span>>;

#[derive(Debug)]
pub struct Packed {
    pub index: Index,
    /// All blobs, in the order of [`Index::blobs`].
    spool: File,
    offsets: Vec<u64>,
}

/// Reads `ranges` one after another. What lies beyond `size` is zero.
pub fn read_pages(file: &File, size: u64, ranges: &[PageRange]) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; to_usize(ranges.iter().map(|range| range.bytes()).sum())];
    let mut at = 0;
    for range in ranges {
        let length = to_usize(range.bytes().min(size.saturating_sub(range.offset())));
        file.read_exact_at(&mut bytes[at..at + length], range.offset())?;
        at += to_usize(range.bytes());
    }
    Ok(bytes)
}

/// The non-zero pages of `touched`, each once and in that order, grouped into frames and blobs.
fn loading_set(files: &[SealedFile], touched: impl Iterator<Item = Span>) -> Vec<BlobPlan> {
    let mut taken = vec![PageSet::default(); files.len()];
    let mut spans = Vec::new();
    for (file, range) in touched.filter(|&(file, _)| file.index() < files.len()) {
        let new = taken[file].gaps(range).flat_map(|gap| files[file].seal.nonzero.within(gap));
        spans
            .extend(new.flat_map(|range| range.chunks(MAX_FRAME_PAGES)).map(|range| (file, range)));
        taken[file].insert(range);
    }
    let length = |(_, range): &Span| range.len();
    let total: u64 = spans.iter().map(length).sum();
    let part_pages = (total / LOADING_PARTS).clamp(MIN_LOADING_PAGES, MAX_BLOB_PAGES);
    let frames_of = |mut part: Vec<Span>| {
        // A part arrives as a whole, and in address order it compresses best.
        part.sort_unstable();
        part.dedup_by(|(file, next), (kept_file, kept)| {
            let joins = file == kept_file && kept.end == next.start;
            if joins {
                kept.end = next.end;
            }
            joins
        });
        let cut = |&(file, range): &Span| range.chunks(MAX_FRAME_PAGES).map(move |r| (file, r));
        let of_one_file = part.chunk_by(|a, b| a.0 == b.0);
        of_one_file
            .flat_map(|spans| grouped(spans.iter().flat_map(cut), MAX_FRAME_PAGES, length))
            .collect()
    };
    grouped(spans, part_pages, length).into_iter().map(frames_of).collect()
}

fn chunks(file: FileId, nonzero: &PageSet) -> Vec<BlobPlan> {
    let ranges = nonzero.iter().flat_map(|range| range.split_at_multiples(CHUNK_FRAME_PAGES));
    let spans: Vec<Span> = ranges.map(|range| (file, range)).collect();
    let share = |pages: u64| move |a: &Span, b: &Span| a.1.start / pages == b.1.start / pages;
    let frames = |chunk: &[Span]| chunk.chunk_by(share(CHUNK_FRAME_PAGES)).map(Vec::from).collect();
    spans.chunk_by(share(CHUNK_PAGES)).map(frames).collect()
}

impl Packed {
    /// `touched` is in load order. `spool` is an empty file.
    pub fn new(
        metadata: Metadata,
        files: &[SealedFile],
        touched: impl Iterator<Item = Span>,
        mut spool: File,
    ) -> io::Result<Self> {
        let mut offsets = vec![0];
        let mut encoder = Encoder::default();
        let mut write = |plan: BlobPlan| {
            let mut stored = Vec::new();
            let mut frames = Vec::new();
            for spans in plan {
                let (file, _) = spans[0];
                let pages = Vec::from_iter(spans.iter().map(|&(_, range)| range));
                let bytes = read_pages(&files[file].file, files[file].seal.stamp.size, &pages)?;
                let (quickthaw_pages::Frame { stored_bytes, digest, .. }, compressed) =
                    encoder.pack(Codec::Lz4, &bytes).map_err(io::Error::other)?;
                frames.push(Frame { file, pages, stored_bytes, digest });
                stored.extend_from_slice(compressed);
            }
            spool.write_all(&stored)?;
            offsets.push(offsets[offsets.len() - 1] + stored.len() as u64);
            Ok(Blob { id: BlobId { hash: blake3::hash(&stored), copy: 0 }, frames })
        };
        let loading = loading_set(files, touched).into_iter().map(&mut write);
        let loading = loading.collect::<io::Result<_>>()?;
        let plans = FileId::enumerate(files).flat_map(|(at, file)| chunks(at, &file.seal.nonzero));
        let chunks = plans.map(write).collect::<io::Result<_>>()?;
        let entry = |SealedFile { name, file, seal }: &SealedFile| {
            if Stamp::read(file)? != seal.stamp {
                return Err(io::Error::other(format!("{name} changed while it was being read")));
            }
            Ok(FileEntry { name: name.clone(), size: seal.stamp.size, digest: seal.digest })
        };
        let files = files.iter().map(entry).collect::<io::Result<_>>()?;
        Ok(Self { index: Index { metadata, files, loading, chunks }, spool, offsets })
    }

    /// The bytes of the blob at `place` in [`Index::blobs`].
    pub fn blob(&self, place: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; to_usize(self.offsets[place + 1] - self.offsets[place])];
        self.spool.read_exact_at(&mut bytes, self.offsets[place])?;
        Ok(bytes)
    }
}
