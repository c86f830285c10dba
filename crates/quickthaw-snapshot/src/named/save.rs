//! Stores a snapshot under a name: as a new base, or as an overlay on that of its parent.
//!
//! The name is written last, and only if nobody else has written it meanwhile. So a save that fails
//! or is killed leaves nothing but garbage.

use std::fs::File;
use std::io;
use std::sync::Mutex;

use quickthaw_pages::cache::{Base, write_whole};
use quickthaw_pages::index::{IndexId, MAX_FILE_BYTES, Metadata};
use quickthaw_pages::notices::retire;
use quickthaw_pages::overlay::Overlay;
use quickthaw_pages::pack::{Packed, Spool};
use quickthaw_pages::upload::{Uploaded, upload};
use quickthaw_prefetch::identity::{Seal, SealedFile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_restore::STATE;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, lock, unix_time};
use std::os::unix::fs::FileExt;

use super::compare::{Changes, compare, write_digests};
use super::failure::{Failure, Result};
use super::layers::{Layers, OVERLAY, extents_within};
use super::leases::Parent;
use super::manifest::{Manifest, base_name, digests_name};
use super::name::Entry;
use super::source::Source;
use super::store::Store;
use crate::ErrorKind;

/// A save also stores up to one page of old blobs again for this many that have changed.
const CHANGED_PER_MOVED: u64 = 10;

/// An overlay with more is not built on, because each restore would open them all.
const MAX_BLOBS: usize = 2048;
/// This many ranges take about half of what an index may hold.
const MAX_RANGES: usize = 2 << 20;

/// A name that is about to be written.
#[derive(Debug)]
pub struct Claim<'a> {
    store: &'a Store,
    name: &'a str,
    old: Option<Entry>,
    tag: Option<String>,
}

/// A snapshot that is stored, and safe from collectors until this is dropped.
#[derive(Debug)]
pub struct Stored<'a> {
    store: &'a Store,
    /// The overlay comes last.
    uploads: Vec<Uploaded>,
    base: IndexId,
    changed_bytes: u64,
}

impl Drop for Stored<'_> {
    fn drop(&mut self) {
        self.uploads.iter().for_each(|upload| upload.withdraw_notice(&*self.store.objects));
    }
}

fn taken(message: String) -> Failure {
    Failure::new(ErrorKind::NameTaken, message).advise("choose another name, or give --replace")
}

impl<'a> Claim<'a> {
    /// A name that exists is replaced only if `may_replace` says so.
    pub fn new(
        store: &'a Store,
        name: &'a str,
        may_replace: impl Fn(&Entry) -> bool,
    ) -> Result<Self> {
        let (old, tag) = store.find(name)?.unzip();
        if old.as_ref().is_some_and(|old| !may_replace(old)) {
            return Err(taken(format!(
                "{name} exists, and this snapshot does not descend from it"
            )));
        }
        Ok(Self { store, name, old, tag: tag.flatten() })
    }

    /// Makes the name stand for `stored`.
    pub fn publish(
        self,
        stored: &Stored<'_>,
        parent: Option<&Parent>,
        saved_from: Option<String>,
    ) -> Result<Entry> {
        let Self { store, name, old, tag } = self;
        let entry = Entry {
            overlay: stored.uploads[stored.uploads.len() - 1].id,
            base: stored.base,
            parent: parent.map(|parent| parent.name.clone()),
            generation: parent.map_or(0, |parent| parent.generation.saturating_add(1)),
            unix_seconds: unix_time().as_secs(),
            changed_bytes: stored.changed_bytes,
            saved_from,
        };
        // Other hosts may be reading it. This host's readers have leases.
        if let Some(old) = old.filter(|_| !store.objects.is_local()) {
            retire(&*store.objects, old.overlay)?;
        }
        if store.objects.swap(&Store::key(name)?, &entry.encode()?, tag)?
            || store.find(name)?.is_some_and(|(now, _)| now == entry)
        {
            return Ok(entry);
        }
        Err(taken(format!("another command has changed {name} meanwhile")))
    }
}

impl<'a> Stored<'a> {
    /// `files` are the memory and then the drives.
    pub fn as_base(store: &'a Store, manifest: &Manifest, mut files: Vec<File>) -> Result<Self> {
        if !store.objects.is_local() {
            store.objects.check_conditional_writes()?;
        }
        let state = store.scratch_file()?;
        state.write_all_at(&manifest.state, 0)?;
        files.insert(STATE.index(), state);
        let sealed = |name, file: File| {
            if file.metadata()?.len() > MAX_FILE_BYTES {
                return Err(io::Error::other(format!(
                    "{name} is larger than {} GiB",
                    MAX_FILE_BYTES >> 30
                )));
            }
            Ok(SealedFile { name, seal: Seal::read(&file)?, file })
        };
        let files = FileId::enumerate(files).map(|(id, file)| sealed(base_name(id), file));
        let mut files = files.collect::<io::Result<Vec<_>>>()?;
        let sizes: Vec<_> = files.iter().map(|file| file.seal.stamp.size).collect();
        let changed_bytes = files.iter().map(|file| file.seal.nonzero.bytes()).sum();
        for id in (0..sizes.len()).map(FileId::new).filter(|&id| id != STATE) {
            let digests = store.scratch_file()?;
            write_digests(&files[id], &digests)?;
            files.push(sealed(digests_name(id), digests)?);
        }

        let mut packed =
            Packed::new(Metadata::default(), &files, [].into_iter(), store.scratch_file()?)?;
        let uploaded = upload(&*store.objects, &mut packed)?;
        let base = Base::open(store.objects.clone(), store.cache.clone(), uploaded.id);
        let mut stored = Self { store, base: uploaded.id, uploads: vec![uploaded], changed_bytes };
        drop(packed);
        let index = Overlay {
            metadata: manifest.encode()?,
            ..Overlay::empty(stored.base, sizes.into_iter())
        };
        stored.add_overlay(&mut Packed { index, spool: Spool::new(store.scratch_file()?) })?;
        // The first checkout then has nothing to wait for.
        let adopt = |base: Base| {
            store.cache.make_room(changed_bytes, &|_| false);
            base.adopt(&files)
        };
        base.map_err(Into::into).and_then(adopt).or_log("cache a new base");
        Ok(stored)
    }

    /// `sources` are numbered as the parent's files, and have their sizes. Returns `None` if the parent
    /// has grown too large to build on, or is being removed.
    pub fn as_overlay(
        parent: &'a Layers,
        manifest: &Manifest,
        sources: &[Source],
    ) -> Result<Option<Self>> {
        let Layers { store, overlay, .. } = parent;
        let frames = overlay.blobs.iter().flat_map(|blob| &blob.frames);
        if overlay.blobs.len() > MAX_BLOBS
            || frames.map(|it| it.pages.len()).sum::<usize>() > MAX_RANGES
        {
            return Ok(None);
        }
        let extents: Vec<_> =
            FileId::enumerate(sources).map(|(file, _)| overlay.extents(file)).collect();
        let changes = FileId::enumerate(sources)
            .map(|(file, source)| compare(parent, file, &extents[file], source));
        let changes = changes.collect::<Result<Vec<Changes>>>()?;
        let changed_pages: u64 = changes.iter().map(|it| it.written.pages()).sum();
        let replaced: Vec<_> = changes.iter().map(|it| it.written.union(&it.zeroed)).collect();
        let (blobs, moved) =
            overlay.inherit(&extents, &replaced, changed_pages / CHANGED_PER_MOVED);
        tracing::debug!(
            changed_pages,
            candidates = sources[0].candidates.pages(),
            "compared with the parent"
        );

        let mut index = Overlay {
            metadata: manifest.encode()?,
            inherited: blobs.len(),
            blobs,
            ..Overlay::empty(overlay.base, [].into_iter())
        };
        index.files = overlay.files.clone();
        for (file, Changes { written, zeroed }) in index.files.iter_mut().zip(&changes) {
            file.zeroed = file.zeroed.difference(written).union(zeroed);
        }
        let kept = Mutex::new(std::collections::HashMap::new());
        for (file, pages) in FileId::enumerate(&moved) {
            parent.read_own(extents_within(&extents[file], pages), |pages, bytes| {
                let pages = (pages.start..).zip(bytes.chunks(to_usize(PAGE_SIZE)));
                lock(&kept).extend(pages.map(|(page, bytes)| ((file, page), bytes.to_vec())));
                Ok(())
            })?;
        }
        let kept = std::mem::take(&mut *lock(&kept));
        let read = |file: FileId, ranges: &[PageRange]| {
            if moved[file].is_empty() {
                return sources[file].read(ranges);
            }
            let mut bytes = Vec::new();
            for page in ranges.iter().flat_map(|range| range.start..range.end) {
                match kept.get(&(file, page)) {
                    Some(kept) => bytes.extend_from_slice(kept),
                    None => bytes.extend(sources[file].read(&[PageRange::single(page)])?),
                }
            }
            Ok(bytes)
        };
        let new: Vec<PageSet> =
            changes.iter().zip(&moved).map(|(it, moved)| it.written.union(moved)).collect();
        let mut spool = Spool::new(store.scratch_file()?);
        index.blobs.extend(spool.pack(&new, &read)?);
        tracing::debug!("packed the changes");

        let changed_bytes = new.iter().map(PageSet::bytes).sum();
        let mut stored = Self { store, uploads: Vec::new(), base: overlay.base, changed_bytes };
        stored.add_overlay(&mut Packed { index, spool })?;
        let is_safe =
            stored.uploads[0].may_build_on(&*store.objects, &[parent.id, overlay.base])?;
        tracing::debug!(is_safe, "stored the changes");
        Ok(is_safe.then_some(stored))
    }

    fn add_overlay(&mut self, packed: &mut Packed<Overlay>) -> Result<()> {
        let store = self.store;
        let uploaded = upload(&*store.objects, packed)?;
        if !store.objects.is_local() {
            let keep = |slot: quickthaw_pages::cache::Slot| {
                write_whole(&slot.index(), &uploaded.encoded_index)
            };
            store.cache.claim(OVERLAY, uploaded.id).and_then(keep).or_log("cache an overlay");
        }
        for (place, blob) in packed.index.blobs[packed.index.inherited..].iter().enumerate() {
            store.blobs.keep(blob, || packed.spool.blob(place));
        }
        self.uploads.push(uploaded);
        Ok(())
    }
}
