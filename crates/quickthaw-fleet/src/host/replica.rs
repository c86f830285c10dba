//! This host's copy of one snapshot, from its first page to a sealed version's directory.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use quickthaw_pages::cache::{Pages, Slot};
use quickthaw_pages::index::{Index, IndexId};
use quickthaw_pages::threads::Flights;
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_store::{Manifest, Name, RemoteVersion, Streamed, transfer};
use quickthaw_sys::{explain, lock};
use quickthaw_vm::choice::VmmChoice;

use super::keeper::Fetch;
use super::shared::Host;
use super::view;
use crate::bucket::manifest_of;
use crate::error::{Error, Result};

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
    /// Opened when first needed, and let go once the directory is whole.
    pages: Mutex<Option<Arc<Pages>>>,
    is_whole: AtomicBool,
    is_wanted_whole: AtomicBool,
    filling: Flights<(), (), Error>,
}

/// This process has one replica of a snapshot at a time.
#[derive(Debug)]
pub struct Replicas {
    host: Arc<Host>,
    open: Mutex<HashMap<IndexId, Weak<Replica>>>,
    openings: Flights<IndexId, Arc<Replica>, Error>,
}

impl Replicas {
    pub fn new(host: Arc<Host>) -> Self {
        Self { host, open: Mutex::default(), openings: Flights::default() }
    }

    pub fn get(&self, name: &Name, id: IndexId, vmm: VmmChoice) -> Result<Arc<Replica>> {
        self.openings.join(id, || {
            if let Some(replica) = lock(&self.open).get(&id).and_then(Weak::upgrade) {
                return Ok(replica);
            }
            let replica = Arc::new(Replica::open(&self.host, name, id, vmm)?);
            let mut open = lock(&self.open);
            open.retain(|_, replica| replica.strong_count() > 0);
            open.insert(id, Arc::downgrade(&replica));
            Ok(replica)
        })
    }
}

impl Replica {
    fn open(host: &Arc<Host>, name: &Name, id: IndexId, vmm: VmmChoice) -> Result<Self> {
        let slot = host.cache.claim(name.as_str(), id)?;
        let index = slot.fetch_index(&**host.bucket, id)?;
        let manifest = manifest_of(&index, id)?;
        if manifest.name != *name {
            return Err(id.damaged("its manifest is for another function").into());
        }
        Ok(Self {
            is_whole: transfer::is_imported(&slot.files()).into(),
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
        let Host { bucket, cache, .. } = &*self.host;
        let mut pages = lock(&self.pages);
        let open =
            || Pages::open(bucket.objects.clone(), cache, self.slot.clone(), self.index.clone());
        let opened = pages.take().map_or_else(|| open().map(Arc::new), Ok)?;
        Ok(pages.insert(opened).clone())
    }

    /// The disk space that completing it takes.
    fn missing_bytes(&self) -> u64 {
        let frames = self.index.chunks.iter().flat_map(|chunk| &chunk.frames);
        let needed: u64 = frames.map(|frame| frame.page_count() * PAGE_SIZE).sum();
        let paths = self.index.files.iter().map(|entry| self.slot.files().join(&entry.name));
        needed
            .saturating_sub(paths.flat_map(|path| path.metadata()).map(|m| m.blocks() * 512).sum())
    }

    /// Fetches what a snapshot for another kind of host is built from.
    pub fn fetch_images(&self) -> Result<()> {
        let names = self.manifest.image_files();
        let pages = self.pages()?;
        // They get seals of their own, so nothing later would notice a stray byte among the zeros.
        if !self.is_whole() {
            pages.distrust()?;
        }
        Ok(pages.fill(|name| names.iter().any(|wanted| wanted == name))?)
    }

    fn fill(&self) -> Result<()> {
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
                    Err(error) => {
                        tracing::debug!(%error, "checking all cached pages again");
                        pages.distrust()?;
                    }
                }
            }
            *lock(&self.pages) = None;
            self.host.cache.note_change();
            Ok(())
        })
    }

    fn seal(&self) -> Result<()> {
        let profile = self.index.profile(self.id)?;
        let digests = self.index.files.iter().map(|file| (&*file.name, file.digest));
        Ok(transfer::import(&self.slot.files(), &self.manifest, profile, digests)?)
    }
}

impl RemoteVersion for Replica {
    fn dir(&self) -> PathBuf {
        self.slot.files()
    }

    fn is_whole(&self) -> bool {
        self.is_whole.load(Ordering::Acquire)
    }

    fn complete(&self) -> quickthaw_store::Result<()> {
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

    fn stream(self: Arc<Self>) -> quickthaw_store::Result<Option<Streamed>> {
        let Some(mount) = self.host.mount() else { return Ok(None) };
        let warn =
            |error: &Error| tracing::warn!(%error, "fetching a version whole before it starts");
        Ok(view::stream(mount, self.clone(), self.pages()?, self.manifest.drives.len())
            .inspect_err(warn)
            .ok())
    }

    fn details(&self) -> &str {
        &self.index.metadata.details
    }

    fn vmm_choice(&self) -> VmmChoice {
        self.vmm
    }
}

impl Fetch for Replica {
    fn fetch_rest(&self) -> bool {
        if !self.host.cache.make_room(self.missing_bytes()) {
            tracing::debug!("the cache has no room for a whole version");
            return false;
        }
        let function = self.manifest.name.as_str();
        let version = self.manifest.version;
        let completed = self.fill();
        match &completed {
            Ok(()) => tracing::info!(function, version, "fetched the whole version"),
            Err(error) => tracing::warn!(
                function,
                version,
                cause = explain(error),
                "failed fetching the rest"
            ),
        }
        completed.is_ok()
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.host.cache.note_change();
    }
}
