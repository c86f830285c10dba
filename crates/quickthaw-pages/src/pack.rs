//! Cuts files into blobs.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::identity::{SealedFile, Stamp};
use quickthaw_prefetch::pages::grouped;
use quickthaw_prefetch::{FileId, PageRange, PageSet, to_usize};

use crate::frame::{Codec, Encoder, Frame};
use crate::index::{
    Blob, BlobFrame, BlobId, FileEntry, Index, MAX_BLOB_PAGES, MAX_FRAME_PAGES, Metadata,
};
use crate::threads::on_all_cores;

/// Chunks and their frames cover aligned windows, so that equal parts of two files give equal blobs.
const CHUNK_PAGES: u64 = 256;
const CHUNK_FRAME_PAGES: u64 = 16;

/// A loading set is cut into about this many parts, which are fetched at once.
const LOADING_PARTS: u64 = 16;
const MIN_LOADING_PAGES: u64 = 512;

/// Pages of one file.
pub type Span = (FileId, PageRange);
/// The pages of each frame of a blob. A frame's pages are all of one file.
type BlobPlan = Vec<Vec<Span>>;

/// Gives these pages of a file, one after another.
pub type ReadPages<'a> = dyn Fn(FileId, &[PageRange]) -> io::Result<Vec<u8>> + Sync + 'a;

/// An index or an overlay, and the bytes of its new blobs.
#[derive(Debug)]
pub struct Packed<I = Index> {
    pub index: I,
    pub spool: Spool,
}

/// Blobs that wait to be stored, one after another in a file.
#[derive(Debug)]
pub struct Spool {
    file: File,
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

impl Spool {
    /// `file` is empty.
    pub fn new(file: File) -> Self {
        Self { file, offsets: vec![0] }
    }

    /// Packs the `pages` of each file side by side, however scattered they are.
    pub fn pack(&mut self, pages: &[PageSet], read: &ReadPages<'_>) -> io::Result<Vec<Blob>> {
        let frames = FileId::enumerate(pages).flat_map(|(file, pages)| {
            let ranges = pages.iter().flat_map(|range| range.chunks(CHUNK_FRAME_PAGES));
            grouped(ranges.map(|range| (file, range)), CHUNK_FRAME_PAGES, |span| span.1.len())
        });
        self.write(grouped(frames, MAX_BLOB_PAGES, |frame| pages_in(frame)), read)
    }

    fn write(&mut self, plans: Vec<BlobPlan>, read: &ReadPages<'_>) -> io::Result<Vec<Blob>> {
        let pack = |spans: &&Vec<Span>| {
            let (file, pages) = (spans[0].0, Vec::from_iter(spans.iter().map(|span| span.1)));
            let (bytes, mut encoder) = (read(file, &pages)?, Encoder::default());
            let (Frame { stored_bytes, digest, .. }, stored) =
                encoder.pack(Codec::Lz4, &bytes).map_err(io::Error::other)?;
            io::Result::Ok((BlobFrame { file, pages, stored_bytes, digest }, stored.to_vec()))
        };
        let mut blobs = Vec::new();
        for batch in grouped(plans, MAX_BLOB_PAGES, |plan| plan.iter().map(|it| pages_in(it)).sum())
        {
            let frames = Vec::from_iter(batch.iter().flatten());
            let mut packed = on_all_cores(&frames, pack)?.into_iter();
            for plan in &batch {
                let (frames, stored): (_, Vec<_>) = packed.by_ref().take(plan.len()).unzip();
                let stored = stored.concat();
                self.file.write_all(&stored)?;
                self.offsets.push(self.offsets[self.offsets.len() - 1] + stored.len() as u64);
                blobs.push(Blob { id: BlobId { hash: blake3::hash(&stored), copy: 0 }, frames });
            }
        }
        Ok(blobs)
    }

    /// The bytes of the blob that was packed at `place`.
    pub fn blob(&self, place: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; to_usize(self.offsets[place + 1] - self.offsets[place])];
        self.file.read_exact_at(&mut bytes, self.offsets[place])?;
        Ok(bytes)
    }
}

fn pages_in(frame: &[Span]) -> u64 {
    frame.iter().map(|(_, range)| range.len()).sum()
}

impl Packed {
    /// `touched` is in load order. `spool` is an empty file.
    pub fn new(
        metadata: Metadata,
        files: &[SealedFile],
        touched: impl Iterator<Item = Span>,
        spool: File,
    ) -> io::Result<Self> {
        let plans = FileId::enumerate(files).flat_map(|(at, file)| chunks(at, &file.seal.nonzero));
        Self::of(metadata, files, [loading_set(files, touched), plans.collect()], spool)
    }

    /// The same without chunks, for a loading set that was learnt after those were stored.
    pub fn loading_only(
        metadata: Metadata,
        files: &[SealedFile],
        touched: impl Iterator<Item = Span>,
        spool: File,
    ) -> io::Result<Self> {
        Self::of(metadata, files, [loading_set(files, touched), Vec::new()], spool)
    }

    fn of(
        metadata: Metadata,
        files: &[SealedFile],
        [loading, chunks]: [Vec<BlobPlan>; 2],
        spool: File,
    ) -> io::Result<Self> {
        let read = |file: FileId, pages: &[PageRange]| {
            read_pages(&files[file].file, files[file].seal.stamp.size, pages)
        };
        let mut spool = Spool::new(spool);
        let (loading, chunks) = (spool.write(loading, &read)?, spool.write(chunks, &read)?);
        let entry = |SealedFile { name, file, seal }: &SealedFile| {
            if Stamp::read(file)? != seal.stamp {
                return Err(io::Error::other(format!("{name} changed while it was being read")));
            }
            Ok(FileEntry { name: name.clone(), size: seal.stamp.size, digest: seal.digest })
        };
        let files = files.iter().map(entry).collect::<io::Result<_>>()?;
        Ok(Self { index: Index { metadata, files, loading, chunks }, spool })
    }
}
