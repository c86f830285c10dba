//! Reads the pages that an overlay holds itself.
//!
//! Each blob has a slot in the cache. That keeps the blob, if the store is far away, and perhaps its
//! pages as a plain file, which a VM can map instead of waiting for them to be unpacked.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};
use quickthaw_sys::{OrLog, create_private_dir, open_regular, replace_file};

use super::slots::{Cache, Slot, write_whole};
use crate::error::{Error, Result};
use crate::index::{Blob, IndexId};
use crate::objects::Objects;
use crate::overlay::Extent;
use crate::threads::{Flights, in_parallel};

/// What the slots of blobs are called.
const BLOB: &str = "blob";
const PLAIN: &str = "pages";

/// One thread reads and unpacks this many frames at a time.
const FRAMES_PER_READ: usize = 32;

#[derive(Debug)]
pub struct Blobs {
    objects: Arc<dyn Objects>,
    cache: Arc<Cache>,
    fetches: Flights<blake3::Hash, Arc<Vec<u8>>>,
}

impl Blobs {
    pub fn new(objects: Arc<dyn Objects>, cache: Arc<Cache>) -> Self {
        Self { objects, cache, fetches: Flights::default() }
    }

    fn slot(&self, blob: &Blob) -> io::Result<Slot> {
        self.cache.claim(BLOB, IndexId(blob.id.hash))
    }

    /// Keeps a blob that this host has made or fetched, unless the store is as near.
    pub fn keep(&self, blob: &Blob, stored: impl FnOnce() -> io::Result<Vec<u8>>) {
        if !self.objects.is_local() {
            let write = |slot: Slot| write_whole(&slot.loading(0), &stored()?);
            self.slot(blob).and_then(write).or_log("cache a blob");
        }
    }

    pub fn will_need(&self, blob: &Blob) {
        self.objects.will_need(&blob.id.key());
    }

    /// Brings the blob into the cache, if it has a place there and is not there yet.
    pub fn fetch_ahead(&self, blob: &Blob) -> Result<()> {
        if self.objects.is_local() || self.slot(blob)?.loading(0).exists() {
            return Ok(());
        }
        self.fetch(blob).map(drop)
    }

    fn fetch(&self, blob: &Blob) -> Result<Arc<Vec<u8>>> {
        self.fetches.join(blob.id.hash, || {
            let (key, timeout) = (blob.id.key(), self.objects.time_for(blob.size()));
            let stored = self.objects.retry(|| {
                let stored = self.objects.get_once(&key, None, timeout)?.bytes;
                let cause = "it does not match its checksum".into();
                let damaged = Error::Damaged { key: key.clone(), cause };
                (blake3::hash(&stored) == blob.id.hash).then_some(stored).ok_or(damaged)
            })?;
            self.keep(blob, || Ok(stored.clone()));
            Ok(Arc::new(stored))
        })
    }

    /// The pages of each of `frames`, which are in order.
    fn unpack(&self, blob: &Blob, frames: &[usize]) -> Result<Vec<Vec<u8>>> {
        let Range { start, end } = blob.bytes_of(frames[0]..frames[frames.len() - 1] + 1);
        let unpack = |start, stored: &[u8]| -> Result<_> {
            frames.iter().map(|&frame| blob.unpack(frame, start, stored)).collect()
        };
        if self.objects.is_local() {
            let stored = self.objects.get_once(
                &blob.id.key(),
                Some(start..end),
                self.objects.time_for(0),
            )?;
            return unpack(start, &stored.bytes);
        }
        let cached = || {
            let mut stored = vec![0; to_usize(end - start)];
            open_regular(&self.slot(blob)?.loading(0))?.read_exact_at(&mut stored, start)?;
            unpack(start, &stored)
        };
        cached().or_log("use a cached blob").map_or_else(|| unpack(0, &self.fetch(blob)?), Ok)
    }

    /// Calls `visit` with the contents of each of `extents`, on several threads and in no order.
    pub fn read<T: Send>(
        &self,
        blobs: &[Blob],
        mut extents: Vec<Extent>,
        visit: impl Fn(PageRange, &[u8]) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        extents.sort_unstable_by_key(|extent| (extent.blob, extent.in_blob));
        let read = |extent: &Extent| (extent.blob, extent.frame / FRAMES_PER_READ);
        let reads: Vec<_> = extents.chunk_by(|a, b| read(a) == read(b)).collect();
        let visited = in_parallel(&reads, |extents| {
            let by_frame: Vec<_> = extents.chunk_by(|a, b| a.frame == b.frame).collect();
            let frames: Vec<_> = by_frame.iter().map(|extents| extents[0].frame).collect();
            let mut visited = Vec::new();
            for (extents, pages) in
                by_frame.iter().zip(self.unpack(&blobs[extents[0].blob], &frames)?)
            {
                for extent in *extents {
                    let from = &pages[to_usize(extent.in_frame * PAGE_SIZE)..];
                    visited.push(visit(extent.pages, &from[..to_usize(extent.pages.bytes())])?);
                }
            }
            Result::<_>::Ok(visited)
        })?;
        Ok(visited.into_iter().flatten().collect())
    }

    /// The blob's pages, side by side, if they are here and nothing has written to them.
    pub fn plain(&self, blob: &Blob) -> Option<File> {
        let file = open_regular(&self.slot(blob).ok()?.files().join(PLAIN)).ok()?;
        let metadata = file.metadata().ok()?;
        let is_whole = metadata.len() == blob.page_count() * PAGE_SIZE;
        (is_whole && metadata.modified().ok()? == UNIX_EPOCH).then_some(file)
    }

    pub fn write_plain(&self, blob: &Blob) -> Result<()> {
        let slot = self.slot(blob)?;
        create_private_dir(&slot.files())?;
        let writer = File::open(slot.files())?;
        if writer.try_lock().is_err() || self.plain(blob).is_some() {
            return Ok(());
        }
        quickthaw_sys::remove_unfinished(&slot.files())?;
        let frames = self.unpack(blob, &Vec::from_iter(0..blob.frames.len()))?;
        Ok(replace_file(&slot.files().join(PLAIN), |file| {
            file.write_all(&frames.concat())?;
            file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o400))?;
            // Any later write changes this time.
            file.set_times(fs::FileTimes::new().set_modified(UNIX_EPOCH))
        })?)
    }
}
