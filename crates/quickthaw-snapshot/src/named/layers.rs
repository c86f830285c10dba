//! One named snapshot, opened: an overlay on a base, and never more than those two.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use quickthaw_pages::cache::Base;
use quickthaw_pages::index::IndexId;
use quickthaw_pages::overlay::{Extent, Overlay};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_restore::STATE;
use quickthaw_sys::envelope::Format;
use rustix::fs::{FallocateFlags, fallocate};

use super::failure::Result;
use super::manifest::{Manifest, base_name};
use super::store::Store;
use crate::restore::drives::FIRST_DRIVE;

/// What the slots of overlays are called.
pub const OVERLAY: &str = "overlay";

#[derive(Debug)]
pub struct Layers {
    pub store: Store,
    pub id: IndexId,
    pub overlay: Overlay,
    pub manifest: Manifest,
    pub base: Arc<Base>,
}

/// The parts of `extents`, which are in order, that lie in `pages`.
pub fn extents_within(extents: &[Extent], pages: &PageSet) -> Vec<Extent> {
    extents
        .iter()
        .flat_map(|extent| pages.within(extent.pages).map(|part| extent.clipped(part)))
        .collect()
}

pub fn pages_of(extents: &[Extent]) -> PageSet {
    extents.iter().map(|extent| extent.pages).collect()
}

pub fn read_overlay(store: &Store, id: IndexId) -> Result<(Overlay, Manifest)> {
    let overlay: Overlay = match store.objects.is_local() {
        true => store.objects.index(id)?,
        false => store.cache.claim(OVERLAY, id)?.fetch_index(&*store.objects, id)?,
    };
    let manifest = Manifest::decode(&*overlay.metadata).map_err(|error| id.damaged(error))?;
    let mut frames = overlay.blobs.iter().flat_map(|blob| &blob.frames);
    if overlay.files.len() != FIRST_DRIVE + manifest.drives.len()
        || frames.any(|it| it.file == STATE)
    {
        return Err(id.damaged("its manifest is for other files").into());
    }
    Ok((overlay, manifest))
}

impl Layers {
    pub fn open(store: &Store, id: IndexId) -> Result<Self> {
        let (overlay, manifest) = read_overlay(store, id)?;
        let base = Arc::new(Base::open(store.objects.clone(), store.cache.clone(), overlay.base)?);
        Ok(Self { store: store.clone(), id, overlay, manifest, base })
    }

    pub fn size(&self, file: FileId) -> u64 {
        self.overlay.files[file].size
    }

    /// Whether the base's file is all there is to it.
    pub fn is_unchanged(&self, file: FileId) -> bool {
        self.overlay.files[file].zeroed.is_empty()
            && self.overlay.blobs.iter().flat_map(|blob| &blob.frames).all(|it| it.file != file)
    }

    pub fn read_own<T: Send>(
        &self,
        extents: Vec<Extent>,
        visit: impl Fn(PageRange, &[u8]) -> std::io::Result<T> + Sync,
    ) -> Result<Vec<T>> {
        Ok(self
            .store
            .blobs
            .read(&self.overlay.blobs, extents, |pages, bytes| Ok(visit(pages, bytes)?))?)
    }

    /// Gives the empty file `target` the contents of `file`.
    pub fn write_whole(&self, file: FileId, target: &File) -> Result<()> {
        self.base.copy(&base_name(file), target)?;
        let size = self.size(file);
        if target.metadata()?.len() != size {
            return Err(self.id.damaged("its base has a file of another size").into());
        }
        // The last page of a drive may be a part of one.
        let write = |pages: PageRange, bytes: &[u8]| {
            target.write_all_at(
                &bytes[..to_usize(pages.bytes().min(size - pages.offset()))],
                pages.offset(),
            )
        };
        for pages in self.overlay.files[file].zeroed.iter() {
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if fallocate(target, hole, pages.offset(), pages.bytes()).is_err() {
                let zeros = vec![0; to_usize(256 * PAGE_SIZE)];
                pages.chunks(256).try_for_each(|pages| write(pages, &zeros))?;
            }
        }
        self.read_own(self.overlay.extents(file), write).map(drop)
    }
}
