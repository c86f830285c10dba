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
use quickthaw_sys::{OrLog, lock, pidfd};
use rustix::fs::{Advice, fadvise};

pub use self::mount::Mount;
use self::mount::{Node, Nodes};
use self::reader::Reader;
use crate::cache::Pages;
use crate::error::Error;

const READ_AROUND_PAGES: u64 = 64;

/// Has the kernel read ahead of the guest what is here already, since each fault costs a round trip:
/// first the loading set, as it arrives, and then the neighbours of each miss.
fn prefetch(pages: &Pages, views: &[(FileId, Arc<File>)], misses: &Receiver<PageRange>) {
    let read_around = |miss: PageRange| {
        let around = pages.present_within(FileId::FIRST, miss.widened(READ_AROUND_PAGES));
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

/// One guest's files. They can be read until this is dropped.
#[derive(Debug)]
pub struct Views {
    reader: Arc<Reader>,
    /// The first file of the index, and then the others that were asked for.
    pub files: Vec<(FileId, Arc<File>)>,
    _nodes: Nodes,
}

impl Views {
    /// Starts to fetch the loading set. `on_many_misses` is called for each read once that falls short.
    pub fn open(
        mount: &Mount,
        pages: Arc<Pages>,
        others: impl Iterator<Item = FileId>,
        on_many_misses: Box<dyn Fn() + Send + Sync>,
    ) -> io::Result<Self> {
        let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
            std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
        };
        // Whoever needs a part that fails here meets the error again.
        let loading = pages.clone();
        spawn("loading", Box::new(move || _ = loading.load().or_log("fetch a loading set")))?;

        let numbers: Vec<_> = [FileId::FIRST].into_iter().chain(others).collect();
        let (misses, missed) = sync_channel(16);
        let reader = Arc::new(Reader {
            on_many_misses,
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
        Ok(Self { reader, files, _nodes: nodes })
    }

    pub fn pages(&self) -> &Pages {
        &self.reader.pages
    }

    pub fn kill_on_failure(&self, reader: u32) -> io::Result<()> {
        *lock(&self.reader.vmm) = Some(pidfd(reader)?);
        self.reader.kill_if_failed();
        Ok(())
    }

    /// Why the first read failed.
    pub fn failure(&self) -> Option<Error> {
        self.reader.failure.get().cloned()
    }

    pub fn is_waiting(&self) -> bool {
        self.reader.waiting.load(Ordering::Relaxed) > 0
    }
}

impl Drop for Views {
    fn drop(&mut self) {
        for (_, file) in &self.files {
            fadvise(file, 0, None, Advice::DontNeed).or_log("drop the pages of a view");
        }
    }
}
