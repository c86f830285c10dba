//! This host's copy of one snapshot, from its first page to a sealed version's folder.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use quickthaw_functions as functions;
use quickthaw_functions::describe::Details;
use quickthaw_functions::manifest::Manifest;
use quickthaw_functions::shared::{self, Streamed, Supply};
use quickthaw_functions::vmms::VmmChoice;
use quickthaw_functions::{Function, Name, rebuild};
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::lock;

use super::cache::{Slot, write_whole};
use super::pages::Pages;
use super::{Host, view};
use crate::bucket::index::{Index, IndexId};
use crate::bucket::pack::Packed;
use crate::bucket::upload::Uploaded;
use crate::threads::Flights;
use crate::{Error, Result};

/// Sealing fails if the local files were damaged, or if another snapshot wrote to a shared one.
const SEALING_TRIES: u32 = 3;

#[derive(Debug)]
pub struct Replica {
    host: Arc<Host>,
    id: IndexId,
    vmm: VmmChoice,
    pub manifest: Arc<Manifest>,
    index: Arc<Index>,
    slot: Arc<Slot>,
    /// Opened when first needed, and let go once the folder is whole.
    pages: Mutex<Option<Arc<Pages>>>,
    is_whole: AtomicBool,
    is_wanted_whole: AtomicBool,
    filling: Flights<()>,
}

impl Host {
    /// Moves a folder that was just uploaded into the cache, which it stays in while the result lives.
    pub fn adopt(&self, built: &Function, packed: &Packed, uploaded: &Uploaded) -> Result<Slot> {
        let slot = self.cache.claim(built.name(), uploaded.id)?;
        write_whole(&slot.index(), &uploaded.encoded_index)?;
        for part in 0..packed.index.loading.len() {
            write_whole(&slot.loading(part), &packed.blob(part)?)?;
        }
        fs_err::rename(built.folder(), slot.files())?;
        packed.index.files.iter().for_each(|entry| self.cache.offer(&slot, entry));
        Ok(slot)
    }
}

impl Replica {
    pub(super) fn open(host: &Arc<Host>, name: &Name, id: IndexId, vmm: VmmChoice) -> Result<Self> {
        let slot = host.cache.claim(name, id)?;
        let kept = std::fs::read(slot.index()).ok();
        let index = match kept.and_then(|bytes| Index::verified(id, &bytes).ok()) {
            Some(index) => index,
            None => {
                let (index, bytes) = host.bucket.index(id)?;
                write_whole(&slot.index(), &bytes)?;
                index
            }
        };
        let damaged = |cause: String| Error::Damaged { key: id.key(), cause };
        let manifest: Manifest = serde_json::from_str(&index.papers.manifest)
            .map_err(|error| damaged(error.to_string()))?;
        manifest.validate().map_err(damaged)?;
        let mut files = index.files.iter().map(|file| &file.name);
        if manifest.name != *name
            || !manifest.restored_files().all(|name| files.next().is_some_and(|file| file == name))
        {
            return Err(damaged("its manifest is for other files".into()));
        }
        Ok(Self {
            is_whole: shared::is_sealed(&slot.files()).into(),
            is_wanted_whole: false.into(),
            host: host.clone(),
            manifest: Arc::new(manifest),
            index: Arc::new(index),
            slot: Arc::new(slot),
            pages: Mutex::default(),
            filling: Flights::default(),
            id,
            vmm,
        })
    }

    fn pages(&self) -> Result<Arc<Pages>> {
        let (Host { bucket, cache, .. }, mut pages) = (&*self.host, lock(&self.pages));
        let open = || Pages::open(bucket.clone(), cache, self.slot.clone(), self.index.clone());
        let opened = pages.take().map_or_else(|| open().map(Arc::new), Ok)?;
        Ok(pages.insert(opened).clone())
    }

    /// The disk space that completing it takes.
    pub(super) fn missing_bytes(&self) -> u64 {
        let frames = self.index.chunks.iter().flat_map(|chunk| &chunk.frames);
        let needed: u64 = frames.map(|frame| frame.page_count() * PAGE_SIZE).sum();
        let paths = self.index.files.iter().map(|entry| self.slot.files().join(&entry.name));
        needed
            .saturating_sub(paths.flat_map(|path| path.metadata()).map(|m| m.blocks() * 512).sum())
    }

    /// Fetches what a snapshot for another kind of host is built from.
    pub fn fetch_ingredients(&self) -> Result<()> {
        let (names, pages) = (rebuild::ingredients(&self.manifest), self.pages()?);
        // They get seals of their own, so nothing later would notice a stray byte among the zeros.
        if !self.is_whole() {
            pages.distrust()?;
        }
        pages.fill(|name| names.iter().any(|wanted| wanted == name))
    }

    pub(super) fn fill(&self) -> Result<()> {
        self.filling.join((), || {
            let mut tries = 0;
            while !self.is_whole() {
                let pages = self.pages()?;
                pages.load()?;
                pages.fill(|_| true)?;
                tries += 1;
                match self.seal() {
                    Ok(()) => self.is_whole.store(true, Ordering::Release),
                    Err(error) if tries == SEALING_TRIES => return Err(error),
                    Err(_) => pages.distrust()?,
                }
            }
            *lock(&self.pages) = None;
            self.host.cache.note_change();
            Ok(())
        })
    }

    fn seal(&self) -> Result<()> {
        let profile = Profile::decode(&*self.index.papers.profile)
            .map_err(|error| Error::Damaged { key: self.id.key(), cause: error.to_string() })?;
        let digests = self.index.files.iter().map(|file| (&*file.name, file.digest));
        Ok(shared::seal(&self.slot.files(), &self.manifest, profile, digests)?)
    }
}

impl Supply for Replica {
    fn folder(&self) -> PathBuf {
        self.slot.files()
    }

    fn is_whole(&self) -> bool {
        self.is_whole.load(Ordering::Acquire)
    }

    fn complete(&self) -> functions::Result<()> {
        // What is in use may exceed the limit.
        self.host.cache.make_room(self.missing_bytes());
        Ok(self.fill()?)
    }

    fn complete_later(self: Arc<Self>) {
        if !self.is_wanted_whole.swap(true, Ordering::Relaxed)
            && !self.host.keeper.complete(self.clone())
        {
            self.is_wanted_whole.store(false, Ordering::Relaxed);
        }
    }

    fn stream(self: Arc<Self>) -> functions::Result<Option<Streamed>> {
        let Some(mount) = self.host.mount() else { return Ok(None) };
        let warn =
            |error: &Error| tracing::warn!(%error, "fetching a version whole before it starts");
        Ok(view::stream(mount, self.clone(), self.pages()?).inspect_err(warn).ok())
    }

    fn details(&self) -> functions::Result<Details> {
        let damaged = |error: serde_json::Error| Error::Damaged {
            key: self.id.key(),
            cause: error.to_string(),
        };
        Ok(serde_json::from_str(&self.index.papers.details).map_err(damaged)?)
    }

    fn vmm_choice(&self) -> VmmChoice {
        self.vmm
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.host.cache.note_change();
    }
}
