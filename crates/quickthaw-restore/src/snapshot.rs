//! A snapshot's open files, and the directory of what has been learnt about them.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_prefetch::cache::{self, Held};
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::loader::{Source, Sources};
use quickthaw_prefetch::{FileId, PageRange, sparse};
use quickthaw_sys::path_of;
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::layout::Layout;

use crate::measurements::Measurements;

/// The memory file, in profiles and plans.
pub const MEMORY: FileId = FileId::FIRST;
/// The VMM's state file. The drives follow it.
pub const STATE: FileId = FileId::new(1);

/// The most [`Snapshot::foreign_drives`].
pub const MAX_FOREIGN_DRIVES: usize = 32;

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub files: SnapshotFiles,
    pub drives: Vec<Arc<File>>,
    /// Finds drives that someone else's VMM opens by itself. They follow `drives` in profiles. Each
    /// clone may have copies of its own and write to them, so they are never compared with a profile.
    pub foreign_drives: Option<Arc<dyn Sources>>,
    /// Checked against the memory file by whoever made this value.
    pub memory_seal: Seal,
    /// Profiles and packed copies. Everything in it can be made again.
    pub derived: PathBuf,
    pub measurements: Measurements,
    /// Whether its guest runs under KVM, where a fault costs several times what it costs a process.
    pub uses_kvm: bool,
}

impl Snapshot {
    /// In the order by which profiles and plans number them.
    pub fn all_files(&self) -> impl Iterator<Item = &Arc<File>> {
        [&self.files.memory, &self.files.state].into_iter().chain(&self.drives)
    }

    pub(crate) fn all_files_mut(&mut self) -> impl Iterator<Item = &mut Arc<File>> {
        [&mut self.files.memory, &mut self.files.state].into_iter().chain(&mut self.drives)
    }

    /// Each file opened anew, so that its readahead state is not shared with other users.
    pub(crate) fn reopen_files(&self) -> io::Result<Vec<File>> {
        self.all_files().map(|file| File::open(path_of(file))).collect()
    }

    /// The loader's files for a plan, which may also refer to a `packed` copy.
    pub(crate) fn sources(&self, packed: Option<&Arc<File>>) -> io::Result<PlannedFiles> {
        let open = |file| Source::new(File::open(path_of(file))?).map(Arc::new);
        let packed = packed.map(open).transpose()?;
        Ok(PlannedFiles {
            own: self.all_files().map(open).collect::<io::Result<_>>()?,
            foreign: self.foreign_drives.clone(),
            extra: packed.map(|it| (self.packed_id(), it)).into_iter().collect(),
        })
    }

    /// The ID that a packed file has in plans. It follows all that a profile may list.
    pub fn packed_id(&self) -> FileId {
        let foreign = if self.foreign_drives.is_some() { MAX_FOREIGN_DRIVES } else { 0 };
        FileId::new(self.all_files().count() + foreign)
    }

    /// The same for the file of compressed frames.
    pub(crate) fn frames_id(&self) -> FileId {
        FileId::new(self.packed_id().index() + 1)
    }

    /// Maps all of the memory file anew. That drops QEMU's huge-page advice, which the papers' VMM
    /// does not give, and under which one miss would read megabytes.
    pub(crate) fn fresh_mapping(&self) -> Layout {
        Layout { file_backed: Some(self.memory_seal.all_pages().into()), ..Layout::default() }
    }

    /// Reads every file into the page cache.
    pub fn preload(&self) -> io::Result<()> {
        self.reopen_files()?.iter().try_for_each(|file| {
            sparse::for_each_chunk(
                file,
                [PageRange::covering(0, file.metadata()?.len())],
                |_, _| Ok(()),
            )
        })
    }

    /// Reads every file into the page cache, and keeps it there for as long as the result lives.
    pub fn hold(&self) -> io::Result<Vec<Held>> {
        self.preload()?;
        self.all_files().map(|file| Held::of(file)).collect()
    }

    /// Empties the page cache of the snapshot's files, and checks that.
    pub fn evict(&self) -> io::Result<()> {
        self.all_files().try_for_each(|file| cache::evict(file))
    }

    /// The same snapshot with a temporary memory file that has no holes, as Firecracker writes it.
    pub fn with_dense_memory(&self) -> io::Result<Self> {
        let dense = tempfile::tempfile_in(&self.derived)?;
        sparse::copy_dense(&self.files.memory, &dense)?;
        dense.sync_data()?;
        let files = SnapshotFiles { memory: Arc::new(dense), ..self.files.clone() };
        Ok(Self { files, ..self.clone() })
    }
}

/// The files that a snapshot's plan refers to.
#[derive(Debug)]
pub struct PlannedFiles {
    pub(crate) own: Vec<Arc<Source>>,
    foreign: Option<Arc<dyn Sources>>,
    /// The packed copy and the frames, which no profile lists.
    pub(crate) extra: Vec<(FileId, Arc<Source>)>,
}

impl Sources for PlannedFiles {
    fn open(&self, file: FileId) -> Option<Arc<Source>> {
        match self.extra.iter().find(|(id, _)| *id == file) {
            Some((_, source)) => Some(source.clone()),
            None => self.own.open(file).or_else(|| self.foreign.as_ref()?.open(file)),
        }
    }
}
