//! One guest's reads of a snapshot that is still arriving.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, OnceLock};

use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange};
use quickthaw_sys::{OrLog, lock};
use rustix::process::{Signal, pidfd_send_signal};

use crate::cache::Pages;
use crate::error::{Error, Result};

/// What the reads of one guest share.
pub struct Reader {
    pub on_many_misses: Box<dyn Fn() + Send + Sync>,
    pub pages: Arc<Pages>,
    pub vmm: Mutex<Option<OwnedFd>>,
    pub failure: OnceLock<Error>,
    pub waiting: AtomicUsize,
    /// The prefetcher ends when this is dropped.
    pub misses: SyncSender<PageRange>,
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").field("failure", &self.failure).finish_non_exhaustive()
    }
}

impl Reader {
    pub fn read(&self, file: FileId, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let bytes = self.pages.read(file, offset, length);
        self.waiting.fetch_sub(1, Ordering::Relaxed);
        let page = offset / PAGE_SIZE;
        if file == FileId::FIRST && length == PAGE_SIZE && !self.pages.is_in_loading_set(file, page)
        {
            // While the prefetcher is behind, more work would not help the guest.
            _ = self.misses.try_send(PageRange::single(page));
        }
        if self.pages.has_many_misses() {
            (self.on_many_misses)();
        }
        bytes
    }

    /// A guest would hang on a failed page, or carry on after a failed read from a drive.
    pub fn fail(&self, cause: Error) {
        self.failure.get_or_init(|| cause);
        self.kill_if_failed();
    }

    pub fn kill_if_failed(&self) {
        if let Some(vmm) = lock(&self.vmm).as_ref().filter(|_| self.failure.get().is_some()) {
            pidfd_send_signal(vmm, Signal::KILL).or_log("kill a guest whose read has failed");
        }
    }
}
