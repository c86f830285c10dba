//! Brings a snapshot's pages into its local files.
//!
//! A page counts as present only once this process has seen its frame match the index: on its way
//! into the file, or read back from it. Nothing records that on disk, so no crash can leave a page
//! that passes for present. All writers write the same bytes, so they need no lock among them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, sparse, to_usize};
use quickthaw_sys::{create_private_dir, lock};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use super::slots::{Cache, Slot, write_whole};
use crate::error::{Error, Result};
use crate::frame::digest;
use crate::index::{Blob, BlobFrame, Index};
use crate::objects::Objects;
use crate::pack::read_pages;
use crate::threads::{Flights, in_parallel};

/// Misses beyond this many bytes show that the profile does not cover the event.
const FEW_MISSES_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Source {
    Loading(usize),
    /// A chunk, and a frame of it or all of them.
    Chunk(usize, Option<usize>),
}

/// Where some pages of a file are stored.
#[derive(Debug)]
struct Extent {
    file: FileId,
    pages: PageRange,
    source: Source,
}

#[derive(Debug)]
pub struct Pages {
    objects: Arc<dyn Objects>,
    slot: Arc<Slot>,
    pub index: Arc<Index>,
    files: Vec<File>,
    pub nonzero: Vec<PageSet>,
    /// Each sorted by file and page.
    loading_map: Vec<Extent>,
    chunk_map: Vec<Extent>,
    present: Mutex<Vec<PageSet>>,
    flights: Flights<Source>,
    missed_bytes: AtomicU64,
    /// If a part of the loading set is lost, its pages are taken from their chunks.
    pub is_loading_set_a_hint: bool,
}

fn map(blobs: &[Blob], source: fn(usize, usize) -> Source) -> Vec<Extent> {
    let mut map = Vec::new();
    for (blob, Blob { frames, .. }) in blobs.iter().enumerate() {
        for (frame, BlobFrame { file, pages, .. }) in frames.iter().enumerate() {
            let source = source(blob, frame);
            map.extend(pages.iter().map(|&pages| Extent { file: *file, pages, source }));
        }
    }
    map.sort_by_key(|extent| (extent.file, extent.pages));
    map
}

fn find(map: &[Extent], file: FileId, page: u64) -> Option<Source> {
    let found = map.get(map.partition_point(|at| (at.file, at.pages.end) <= (file, page)))?;
    (found.file == file && found.pages.start <= page).then_some(found.source)
}

impl Pages {
    pub fn open(
        objects: Arc<dyn Objects>,
        cache: &Cache,
        slot: Arc<Slot>,
        index: Arc<Index>,
    ) -> io::Result<Self> {
        create_private_dir(&slot.files())?;
        let files = index.files.iter().map(|entry| cache.open_file(&slot, entry));
        let chunk_map = map(&index.chunks, |chunk, frame| Source::Chunk(chunk, Some(frame)));
        let nonzero =
            |file| chunk_map.iter().filter(|at| at.file == file).map(|at| at.pages).collect();
        Ok(Self {
            files: files.collect::<io::Result<_>>()?,
            nonzero: (0..index.files.len()).map(FileId::new).map(nonzero).collect(),
            loading_map: map(&index.loading, |part, _| Source::Loading(part)),
            present: Mutex::new(vec![PageSet::default(); index.files.len()]),
            flights: Flights::default(),
            missed_bytes: 0.into(),
            is_loading_set_a_hint: false,
            chunk_map,
            objects,
            slot,
            index,
        })
    }

    pub fn first_missing(&self, file: FileId, pages: PageRange) -> Option<u64> {
        let present = &lock(&self.present)[file];
        self.nonzero[file].within(pages).find_map(|range| Some(present.gaps(range).next()?.start))
    }

    pub fn is_in_loading_set(&self, file: FileId, page: u64) -> bool {
        find(&self.loading_map, file, page).is_some()
    }

    pub fn present_within(&self, file: FileId, window: PageRange) -> Vec<PageRange> {
        lock(&self.present)[file].within(window).collect()
    }

    /// Blocks until `pages` are present, or cannot be had.
    pub fn demand(&self, file: FileId, pages: PageRange) -> Result<()> {
        while let Some(page) = self.first_missing(file, pages) {
            let source = find(&self.loading_map, file, page).or(find(&self.chunk_map, file, page));
            let source = match source.expect("every non-zero page is in a chunk") {
                Source::Chunk(chunk, _) if self.has_many_misses() => Source::Chunk(chunk, None),
                source => source,
            };
            match (self.obtain(source), source, find(&self.chunk_map, file, page)) {
                (
                    Err(Error::Missing(_) | Error::Damaged { .. }),
                    Source::Loading(_),
                    Some(chunk),
                ) if self.is_loading_set_a_hint => self.obtain(chunk)?,
                (obtained, ..) => obtained?,
            }
        }
        Ok(())
    }

    pub fn has_many_misses(&self) -> bool {
        self.missed_bytes.load(Ordering::Relaxed) > FEW_MISSES_BYTES
    }

    /// Blocks like [`Self::demand`]. The file's end may cut the result short.
    pub fn read(&self, file: FileId, offset: u64, length: u64) -> Result<Vec<u8>> {
        let end = offset.saturating_add(length).min(self.index.files[file].size);
        let mut bytes = vec![0; to_usize(end.saturating_sub(offset))];
        let pages = PageRange::covering(offset.min(end), bytes.len() as u64);
        self.demand(file, pages)?;
        // What the index calls zero is zero, whatever the local file holds.
        for range in self.nonzero[file].within(pages).filter(|_| end > offset) {
            let (from, to) = (range.offset().max(offset), (range.end * PAGE_SIZE).min(end));
            let part = &mut bytes[to_usize(from - offset)..to_usize(to - offset)];
            self.files[file].read_exact_at(part, from)?;
        }
        Ok(bytes)
    }

    pub fn load_part(&self, part: usize) -> Result<()> {
        self.obtain(Source::Loading(part))
    }

    pub fn load(&self) -> Result<()> {
        in_parallel(&Vec::from_iter(0..self.index.loading.len()), |&part| self.load_part(part))
            .map(drop)
    }

    /// Makes every page present of the files whose names `is_wanted` accepts.
    pub fn fill(&self, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        let Index { files, chunks, .. } = &*self.index;
        let wanted = |&chunk: &usize| is_wanted(&files[chunks[chunk].frames[0].file].name);
        let wanted: Vec<_> = (0..chunks.len()).filter(wanted).collect();
        in_parallel(&wanted, |&chunk| self.obtain(Source::Chunk(chunk, None))).map(drop)
    }

    /// Clears whatever lies in the file's zero pages, for a reader that goes to the file itself.
    pub fn clear_zeros(&self, file: FileId) -> io::Result<()> {
        let stray = sparse::allocated(&self.files[file])?.difference(&self.nonzero[file]);
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        stray
            .iter()
            .try_for_each(|gap| Ok(fallocate(&self.files[file], hole, gap.offset(), gap.bytes())?))
    }

    /// Forgets which pages are present, so that each is checked again, and clears the zero pages.
    pub fn distrust(&self) -> io::Result<()> {
        lock(&self.present).fill(PageSet::default());
        (0..self.files.len()).map(FileId::new).try_for_each(|file| self.clear_zeros(file))
    }

    fn obtain(&self, source: Source) -> Result<()> {
        self.flights.join(source, || {
            let (blob, only) = match source {
                Source::Loading(part) => (&self.index.loading[part], None),
                Source::Chunk(chunk, frame) => (&self.index.chunks[chunk], frame),
            };
            let wanted = only.map_or(0..blob.frames.len(), |frame| frame..frame + 1);
            let missing: Vec<_> = wanted.filter(|&at| !self.is_here(&blob.frames[at])).collect();
            let (Some(&first), Some(&last)) = (missing.first(), missing.last()) else {
                return Ok(());
            };
            let Source::Loading(part) = source else {
                let missed = only.map_or(0, |frame| blob.frames[frame].page_count() * PAGE_SIZE);
                self.missed_bytes.fetch_add(missed, Ordering::Relaxed);
                return self.download(blob, first..last + 1, &missing).map(drop);
            };
            let kept = self.slot.loading(part);
            if std::fs::read(&kept)
                .is_ok_and(|stored| self.install(blob, 0, &stored, &missing).is_ok())
            {
                return Ok(());
            }
            Ok(write_whole(&kept, &self.download(blob, 0..blob.frames.len(), &missing)?)?)
        })
    }

    fn download(&self, blob: &Blob, frames: Range<usize>, missing: &[usize]) -> Result<Vec<u8>> {
        let bytes = blob.bytes_of(frames.clone());
        let timeout = self.objects.time_for(bytes.end - bytes.start);
        let range = (frames.len() < blob.frames.len()).then_some(bytes.clone());
        self.objects.retry(|| {
            let stored = self.objects.get_once(&blob.id.key(), range.clone(), timeout)?.bytes;
            self.install(blob, bytes.start, &stored, missing).map(|()| stored)
        })
    }

    /// Writes the `missing` frames from `stored`, which is the blob from byte `start` on.
    fn install(&self, blob: &Blob, start: u64, stored: &[u8], missing: &[usize]) -> Result<()> {
        for &at in missing {
            let frame = &blob.frames[at];
            let contents = blob.unpack(at, start, stored)?;
            let size = self.index.files[frame.file].size;
            let mut rest = &contents[..];
            for range in &frame.pages {
                let length = to_usize(range.bytes().min(size - range.offset()));
                self.files[frame.file].write_all_at(&rest[..length], range.offset())?;
                rest = &rest[to_usize(range.bytes())..];
            }
            self.mark_present(frame);
        }
        Ok(())
    }

    /// Looks in the file too, where an earlier process or another snapshot may have put it.
    fn is_here(&self, frame: &BlobFrame) -> bool {
        if frame.pages.iter().all(|&range| self.first_missing(frame.file, range).is_none()) {
            return true;
        }
        let file = &self.files[frame.file];
        let size = self.index.files[frame.file].size;
        // A hole is found without reading it, and no page of a frame is zero.
        let is_written =
            |range: &PageRange| seek(file, SeekFrom::Data(range.offset())) == Ok(range.offset());
        let is_right = frame.pages.iter().all(is_written)
            && read_pages(file, size, &frame.pages)
                .is_ok_and(|found| digest(&found) == frame.digest);
        if is_right {
            self.mark_present(frame);
        }
        is_right
    }

    fn mark_present(&self, frame: &BlobFrame) {
        let present = &mut lock(&self.present)[frame.file];
        frame.pages.iter().for_each(|&range| present.insert(range));
    }
}
