//! Files for a guest whose snapshot is still arriving.
//!
//! An unmodified VMM reads memory and drives as plain files, so they are served through FUSE. Each
//! guest has files of its own, so that a read which fails ends that guest and no other.

mod mount;
mod reader;

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, OnceLock};

use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::{FileId, PageRange};
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_store::{RemoteVersion, StreamGuard, Streamed};
use quickthaw_sys::{OrLog, lock, pidfd};
use quickthaw_vm::SnapshotFiles;
use rustix::fs::{Advice, fadvise};

pub use self::mount::Mount;
use self::mount::Node;
use self::reader::Reader;
use super::pages::Pages;
use crate::error::{Error, Result};

const READ_AROUND_PAGES: u64 = 64;

/// Has the kernel read ahead of the guest what is here already, since each fault costs a round trip:
/// first the loading set, as it arrives, and then the neighbours of each miss.
fn prefetch(pages: &Pages, views: &[(FileId, Arc<File>)], misses: &Receiver<PageRange>) {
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
    files: Vec<(FileId, Arc<File>)>,
    _nodes: mount::Nodes,
}

pub(super) fn stream(
    mount: &Mount,
    replica: Arc<dyn RemoteVersion>,
    pages: Arc<Pages>,
    drives: usize,
) -> Result<Streamed> {
    let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
        std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
    };
    // Whoever needs a part that fails here meets the error again.
    let loading = pages.clone();
    spawn("loading", Box::new(move || _ = loading.load().or_log("fetch a loading set")))?;

    let state = File::open(replica.dir().join(&pages.index.files[STATE].name))?;
    let drives = (1..=drives).map(|drive| FileId::new(STATE.index() + drive));
    let numbers: Vec<_> = [MEMORY].into_iter().chain(drives).collect();
    let nonzero = pages.nonzero[MEMORY].clone();
    let (misses, missed) = sync_channel(16);
    let reader = Arc::new(Reader {
        replica,
        pages: pages.clone(),
        vmm: Mutex::default(),
        failure: OnceLock::new(),
        waiting: AtomicUsize::new(0),
        misses,
    });
    let (nodes, opened) =
        mount.open(numbers.iter().map(|&file| Node { reader: reader.clone(), file }))?;
    let files: Vec<_> = numbers.into_iter().zip(opened.into_iter().map(Arc::new)).collect();
    let views = files.clone();
    spawn("prefetch", Box::new(move || prefetch(&pages, &views, &missed)))?;
    Ok(Streamed {
        files: SnapshotFiles { state: Arc::new(state), memory: files[0].1.clone() },
        drives: files[1..].iter().map(|(_, file)| file.clone()).collect(),
        nonzero,
        guard: Box::new(Views { reader, files, _nodes: nodes }),
    })
}

impl StreamGuard for Views {
    fn kill_on_failure(&self, reader: u32) -> io::Result<()> {
        *lock(&self.reader.vmm) = Some(pidfd(reader)?);
        self.reader.kill_if_failed();
        Ok(())
    }

    fn await_state(&self) -> quickthaw_store::Result<()> {
        let pages = &self.reader.pages;
        pages.demand(STATE, PageRange::covering(0, pages.index.files[STATE].size))?;
        Ok(pages.clear_zeros(STATE)?)
    }

    fn failure(&self) -> Option<quickthaw_store::Error> {
        let is_waiting = self.reader.waiting.load(Ordering::Relaxed) > 0;
        let failure = self.reader.failure.get().cloned();
        failure.or(is_waiting.then_some(Error::GuestGaveUp)).map(Into::into)
    }
}

impl Drop for Views {
    fn drop(&mut self) {
        for (_, file) in &self.files {
            fadvise(file, 0, None, Advice::DontNeed).or_log("drop the pages of a view");
        }
    }
}
