//! Files for a guest whose snapshot is still arriving.
//!
//! An unmodified VMM reads memory and drives as plain files, so they are served through FUSE. Each
//! guest has files of its own, so that a read which fails ends that guest and no other.

mod mount;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, OnceLock};

use quickthaw_functions::shared::{Streamed, Supply, Tether};
use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::{PAGE_SIZE, PageRange};
use quickthaw_sys::{lock, pidfd};
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::process::Process;
use rustix::fs::{Advice, fadvise};
use rustix::process::{Signal, pidfd_send_signal};

pub use self::mount::Mount;
use self::mount::Node;
use super::pages::Pages;
use super::replica::Replica;
use crate::Result;

/// The numbers of these files in an index. The drives follow.
const MEMORY: usize = 0;
pub const STATE: usize = 1;

const READ_AROUND_PAGES: u64 = 64;

/// What the reads of one guest share.
#[derive(Debug)]
struct Reader {
    replica: Arc<Replica>,
    pages: Arc<Pages>,
    vmm: Mutex<Option<OwnedFd>>,
    failure: OnceLock<String>,
    waiting: AtomicUsize,
    /// The prefetcher ends when this is dropped.
    misses: SyncSender<PageRange>,
}

impl Reader {
    fn read(&self, file: usize, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let bytes = self.pages.read(file, offset, length);
        self.waiting.fetch_sub(1, Ordering::Relaxed);
        let page = offset / PAGE_SIZE;
        if file == MEMORY && length == PAGE_SIZE && !self.pages.is_in_loading_set(file, page) {
            self.misses.try_send(PageRange::single(page)).ok();
        }
        if self.pages.has_many_misses() {
            self.replica.clone().complete_later();
        }
        bytes
    }

    /// A guest would hang on a failed page, or carry on after a failed read from a drive.
    fn fail(&self, cause: String) {
        self.failure.get_or_init(|| cause);
        if let Some(vmm) = &*lock(&self.vmm) {
            pidfd_send_signal(vmm, Signal::KILL).ok();
        }
    }
}

/// Has the kernel read ahead of the guest what is here already, since each fault costs a round trip:
/// first the loading set, as it arrives, and then the neighbours of each miss.
fn prefetch(pages: &Pages, views: &[(usize, Arc<File>)], misses: &Receiver<PageRange>) {
    let read_around = |miss: PageRange| {
        let around = pages.present_within(MEMORY, miss.widened(READ_AROUND_PAGES));
        around.into_iter().for_each(|range| readahead(&views[0].1, range));
    };
    for (part, blob) in pages.index.loading.iter().enumerate() {
        match misses.try_recv() {
            Err(TryRecvError::Disconnected) => return,
            miss => miss.into_iter().for_each(read_around),
        }
        if pages.load_part(part).is_err() {
            break;
        }
        for (file, view) in views {
            let frames = blob.frames.iter().filter(|frame| frame.file == *file);
            frames.flat_map(|frame| &frame.pages).for_each(|&range| readahead(view, range));
        }
    }
    misses.iter().for_each(read_around);
}

#[derive(Debug)]
struct Views {
    reader: Arc<Reader>,
    files: Vec<(usize, Arc<File>)>,
    _nodes: mount::Nodes,
}

pub(super) fn stream(mount: &Mount, replica: Arc<Replica>, pages: Arc<Pages>) -> Result<Streamed> {
    let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
        std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
    };
    // Whoever needs a part that fails here meets the error again.
    let loading = pages.clone();
    spawn("loading", Box::new(move || drop(loading.load())))?;

    let state = File::open(replica.folder().join(&pages.index.files[STATE].name))?;
    let drives = STATE + 1..STATE + 1 + replica.manifest.drives.len();
    let numbers: Vec<_> = [MEMORY].into_iter().chain(drives).collect();
    let nonzero = pages.nonzero[MEMORY].clone();
    let ((vmm, failure, waiting), (misses, missed)) = (Default::default(), sync_channel(16));
    let reader = Arc::new(Reader { replica, pages: pages.clone(), vmm, failure, waiting, misses });
    let (nodes, opened) =
        mount.open(numbers.iter().map(|&file| Node { reader: reader.clone(), file }))?;
    let files: Vec<_> = numbers.into_iter().zip(opened.into_iter().map(Arc::new)).collect();
    let views = files.clone();
    spawn("prefetch", Box::new(move || prefetch(&pages, &views, &missed)))?;
    Ok(Streamed {
        files: SnapshotFiles { state: Arc::new(state), memory: files[0].1.clone() },
        drives: files[1..].iter().map(|(_, file)| file.clone()).collect(),
        nonzero,
        tether: Box::new(Views { reader, files, _nodes: nodes }),
    })
}

impl Tether for Views {
    fn guard(&self, vmm: &Process) -> io::Result<()> {
        *lock(&self.reader.vmm) = Some(pidfd(vmm.id())?);
        if self.reader.failure.get().is_some() {
            vmm.kill();
        }
        Ok(())
    }

    fn await_state(&self) -> quickthaw_functions::Result<()> {
        let pages = &self.reader.pages;
        pages.demand(STATE, PageRange::covering(0, pages.index.files[STATE].size))?;
        Ok(pages.clear_zeros(STATE)?)
    }

    fn trouble(&self) -> Option<String> {
        let is_waiting = self.reader.waiting.load(Ordering::Relaxed) > 0;
        let failure = self.reader.failure.get().cloned();
        failure.or(is_waiting.then(|| "the guest ended while it waited for the store".into()))
    }
}

impl Drop for Views {
    fn drop(&mut self) {
        for (_, file) in &self.files {
            fadvise(file, 0, None, Advice::DontNeed).ok();
        }
    }
}
