//! This host's plain files of one index, which overlays lie on.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use quickthaw_prefetch::identity::SealedFile;
use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_prefetch::{FileId, PageSet, sparse, to_usize};
use quickthaw_sys::{OrLog, create_private_dir, lock};

use super::pages::Pages;
use super::slots::{Cache, Slot};
use crate::error::Result;
use crate::index::{Blob, Index, IndexId};
use crate::objects::Objects;

/// What the slots of bases are called.
const BASE: &str = "base";

/// Until its files are whole and sealed, each read fetches what it lacks.
#[derive(Debug)]
pub struct Base {
    pub id: IndexId,
    pub slot: Arc<Slot>,
    objects: Arc<dyn Objects>,
    cache: Arc<Cache>,
    whole: OnceLock<Vec<SealedFile>>,
    pages: Mutex<Option<Arc<Pages>>>,
}

impl Base {
    pub fn open(objects: Arc<dyn Objects>, cache: Arc<Cache>, id: IndexId) -> io::Result<Self> {
        let slot = Arc::new(cache.claim(BASE, id)?);
        let base =
            Self { id, slot, objects, cache, whole: OnceLock::new(), pages: Mutex::default() };
        base.look_for_seals();
        Ok(base)
    }

    fn look_for_seals(&self) -> bool {
        let open = || {
            let mut seals = Seals::load(&self.slot.files())?;
            let names = seals.names();
            let sealed = |name: String| {
                let file = seals.open(&name, Depth::Stamp)?;
                Ok(SealedFile { file, seal: seals.get(&name)?.clone(), name })
            };
            names.into_iter().map(sealed).collect()
        };
        let opened: Result<Vec<_>, quickthaw_sys::stored::Error> = open();
        opened.or_log("use cached files").map(|files| self.whole.get_or_init(|| files)).is_some()
    }

    pub fn is_whole(&self) -> bool {
        self.whole.get().is_some()
    }

    /// `None` until the files are whole.
    pub fn sealed(&self, name: &str) -> Option<&SealedFile> {
        self.whole.get()?.iter().find(|file| file.name == name)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.slot.files().join(name)
    }

    pub fn index(&self) -> Result<Index> {
        self.slot.fetch_index(&*self.objects, self.id)
    }

    /// The first call's `loading` set is used. It must be of the same files.
    pub fn pages(&self, loading: Vec<Blob>) -> Result<Arc<Pages>> {
        let mut opened = lock(&self.pages);
        if let Some(pages) = &*opened {
            return Ok(pages.clone());
        }
        let index = Arc::new(Index { loading, ..self.index()? });
        let mut pages = Pages::open(self.objects.clone(), &self.cache, self.slot.clone(), index)?;
        pages.is_loading_set_a_hint = true;
        Ok(opened.insert(Arc::new(pages)).clone())
    }

    fn arriving(&self, name: &str) -> Result<(Arc<Pages>, FileId)> {
        let pages = self.pages(Vec::new())?;
        let file = pages.index.files.iter().position(|file| file.name == name);
        let file = file.ok_or_else(|| self.id.damaged(format_args!("it lacks the file {name}")))?;
        Ok((pages, FileId::new(file)))
    }

    pub fn nonzero(&self, name: &str) -> Result<PageSet> {
        match self.sealed(name) {
            Some(file) => Ok(file.seal.nonzero.clone()),
            None => self.arriving(name).map(|(pages, file)| pages.nonzero[file].clone()),
        }
    }

    /// The bytes must lie within the file.
    pub fn read(&self, name: &str, offset: u64, length: u64) -> Result<Vec<u8>> {
        let Some(SealedFile { file, .. }) = self.sealed(name) else {
            let (pages, file) = self.arriving(name)?;
            let bytes = pages.read(file, offset, length)?;
            let is_whole = bytes.len() as u64 == length;
            return is_whole.then_some(bytes).ok_or_else(|| self.id.damaged("a file is too short"));
        };
        let mut bytes = vec![0; to_usize(length)];
        Ok(file.read_exact_at(&mut bytes, offset).map(|()| bytes)?)
    }

    pub fn read_ahead(&self, name: &str, pages: &PageSet) {
        if let Some(SealedFile { file, seal, .. }) = self.sealed(name) {
            pages.intersection(&seal.nonzero).iter().for_each(|pages| readahead(file, pages));
        }
    }

    /// Gives the empty file `target` the contents of `name`. They share their blocks where they can.
    pub fn copy(&self, name: &str, target: &File) -> Result<()> {
        if let Some(SealedFile { file, .. }) = self.sealed(name) {
            if rustix::fs::ioctl_ficlone(target, file).or_log("reflink a file").is_none() {
                sparse::copy_sparse(file, target)?;
            }
            return Ok(());
        }
        let (pages, file) = self.arriving(name)?;
        pages.fill(|wanted| wanted == name)?;
        target.set_len(pages.index.files[file].size)?;
        for range in pages.nonzero[file].iter().flat_map(|range| range.chunks(256)) {
            target
                .write_all_at(&pages.read(file, range.offset(), range.bytes())?, range.offset())?;
        }
        Ok(())
    }

    /// Fetches all that is missing or damaged.
    pub fn complete(&self) -> Result<()> {
        self.fill_and_seal(|| {
            let pages = self.pages(Vec::new())?;
            pages.distrust()?;
            pages.fill(|_| true)?;
            Ok(pages.index.files.iter().map(|file| (file.name.clone(), file.digest)).collect())
        })
    }

    /// Fills the cache from the `files` that the index was made of, so that nothing is fetched.
    pub fn adopt(&self, files: &[SealedFile]) -> Result<()> {
        self.fill_and_seal(|| {
            for SealedFile { name, file, .. } in files {
                quickthaw_sys::replace_file(&self.path(name), |copy| {
                    sparse::copy_sparse(file, copy)
                })?;
            }
            Ok(files.iter().map(|file| (file.name.clone(), file.seal.digest)).collect())
        })
    }

    /// `fill` returns the name and the digest of each file.
    fn fill_and_seal(
        &self,
        fill: impl FnOnce() -> Result<Vec<(String, blake3::Hash)>>,
    ) -> Result<()> {
        if self.is_whole() {
            return Ok(());
        }
        create_private_dir(&self.slot.files())?;
        let one_at_a_time = File::open(self.slot.files())?;
        one_at_a_time.lock()?;
        if self.look_for_seals() {
            return Ok(());
        }
        quickthaw_sys::remove_unfinished(&self.slot.files())?;
        let mut seals = Seals::empty(&self.slot.files());
        for (name, digest) in fill()? {
            seals.add(&name)?;
            if !seals.get(&name).is_ok_and(|seal| seal.digest == digest) {
                return Err(self.id.damaged(format_args!("{name} does not match its checksum")));
            }
        }
        seals.save()?;
        match self.look_for_seals() {
            true => Ok(()),
            false => Err(io::Error::other("the cached files cannot be opened").into()),
        }
    }
}
