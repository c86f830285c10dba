//! Decodes frames beside the loader and beside the VMM's start.
//!
//! A frame goes into a private huge page of the VMM, or into the [memory that clones share](shared).

pub mod shared;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quickthaw_pages::frame::{FileDecoder, Frame};
use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::loader::{Progress, readahead};
use quickthaw_sys::OrLog;
use quickthaw_vm::decoded::{Arrival, Arrivals};
use quickthaw_vm::layout::Piece;

use self::shared::SharedMemory;

/// The frames of one restore.
#[derive(Debug)]
pub struct Decode {
    pub(crate) frames: Arc<File>,
    /// The memory file, for the pages of a frame that is damaged.
    pub(crate) memory: Arc<File>,
    pub(crate) tasks: Vec<Task>,
    pub(crate) shared: Option<Arc<SharedMemory>>,
    pub(crate) arrivals: Arc<Arrivals>,
    pub(crate) threads: usize,
}

#[derive(Debug)]
pub(crate) struct Task {
    pub frame: Frame,
    /// Its position among the file's frames, and that of its bytes.
    pub index: usize,
    pub offset: u64,
    /// The position in the loader's plan of the request with its last byte.
    pub request: usize,
    pub destination: Destination,
}

#[derive(Debug)]
pub(crate) enum Destination {
    /// The pages lie at `place` in the shared memory, and the guest gets `pieces` of them.
    Shared {
        place: PageRange,
        pieces: Vec<Piece>,
        is_huge: bool,
    },
    Private(PageRange),
}

impl Decode {
    /// Starts the threads. They end with the last frame, or once the arrivals are closed.
    ///
    /// Nobody joins them, since one may be waiting for a lock that a stopped process holds.
    pub(crate) fn start(self, progress: &Progress) {
        let work = Arc::new((self, AtomicUsize::new(0)));
        let started = (0..work.0.threads.min(work.0.tasks.len())).filter_map(|_| {
            let (work, progress) = (work.clone(), progress.clone());
            let thread = std::thread::Builder::new().name("decoder".into());
            thread.spawn(move || work.0.work(&work.1, &progress)).or_log("start a decoder")
        });
        if started.count() == 0 {
            work.0.tasks.iter().for_each(|_| work.0.arrivals.deliver(Arrival::Lost, true));
        }
    }

    fn work(&self, next: &AtomicUsize, progress: &Progress) {
        let mut decoder = FileDecoder::default();
        while !self.arrivals.is_closed()
            && let position = next.fetch_add(1, Ordering::Relaxed)
            && let Some(task) = self.tasks.get(position)
        {
            let arrival = self.decode(task, progress, &mut decoder).unwrap_or_else(|error| {
                tracing::debug!(task.index, %error, "reading a frame's pages from the memory file");
                task.guest_pages().iter().for_each(|&pages| readahead(&self.memory, pages));
                Arrival::Lost
            });
            self.arrivals.deliver(arrival, position == 0);
        }
    }

    fn decode(
        &self,
        task: &Task,
        progress: &Progress,
        decoder: &mut FileDecoder,
    ) -> io::Result<Arrival> {
        match (&task.destination, &self.shared) {
            (Destination::Private(chunk), _) if self.arrivals.takes_huge_pages() => {
                progress.wait_for(task.request);
                self.arrivals.write_huge_page(
                    *chunk,
                    decoder.unpack(&self.frames, task.offset, &task.frame)?,
                )?;
                Ok(Arrival::Private(*chunk))
            }
            (Destination::Shared { place, pieces, is_huge }, Some(shared)) => {
                if !shared.has(task.index)? {
                    // Waiting for the disk under the frame's lock would hold other clones up.
                    progress.wait_for(task.request);
                    shared.ensure(task.index, *place, *is_huge, || {
                        decoder.unpack(&self.frames, task.offset, &task.frame)
                    })?;
                }
                Ok(Arrival::Shared(pieces.clone()))
            }
            _ => Ok(Arrival::Lost),
        }
    }
}

impl Task {
    fn guest_pages(&self) -> Vec<PageRange> {
        match &self.destination {
            Destination::Shared { pieces, .. } => pieces.iter().map(|piece| piece.pages).collect(),
            Destination::Private(chunk) => vec![*chunk],
        }
    }
}
