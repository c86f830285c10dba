//! Reads a working set in large batches, a few ahead of whoever installs them.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use quickthaw_prefetch::pages::{PAGES_PER_HUGE, grouped};
use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};
use rustix::event::{EventfdFlags, eventfd};

use crate::layout::Piece;

const BATCH_PAGES: u64 = 1024;
const BUFFERS: usize = 4;

/// Pages of guest memory, one after another in a buffer.
#[derive(Debug)]
pub(super) struct Batch {
    ranges: Vec<PageRange>,
    buffer: AlignedBuffer,
}

impl Batch {
    pub fn contents(&self) -> impl Iterator<Item = (PageRange, &[u8])> {
        let mut rest = &self.buffer[..];
        self.ranges
            .iter()
            .map_while(move |&pages| Some((pages, rest.split_off(..to_usize(pages.bytes()))?)))
    }
}

pub(super) enum Next {
    Batch(Batch),
    NotYet,
    End,
}

/// Starts reading at once. Its descriptor is readable when there may be a new batch.
#[derive(Debug)]
pub struct Feed {
    batches: Receiver<io::Result<Batch>>,
    spent: Sender<AlignedBuffer>,
    /// An eventfd.
    ready: Arc<OwnedFd>,
}

impl Feed {
    /// Reads `pieces` from `file`, which may be open for direct I/O.
    ///
    /// A piece that is one aligned 2 MiB always stays within one batch.
    pub fn start(file: Arc<File>, pieces: Vec<Piece>) -> io::Result<Self> {
        let ready = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (filled, batches) = mpsc::channel();
        let (spent, empty) = mpsc::channel();
        for _ in 0..BUFFERS {
            _ = spent.send(AlignedBuffer::new(BATCH_PAGES));
        }
        let feed = Self { batches, spent, ready: ready.clone() };
        let notify = move || _ = rustix::io::write(&*ready, &1u64.to_ne_bytes());
        std::thread::Builder::new().name("feed".into()).spawn(move || {
            for (pieces, buffer) in batched(&pieces).into_iter().zip(empty) {
                _ = filled.send(read(&file, &pieces, buffer));
                notify();
            }
            drop(filled);
            notify();
        })?;
        Ok(feed)
    }

    pub(super) fn next(&self) -> io::Result<Next> {
        // This fails if nothing is new since the last call.
        _ = rustix::io::read(&*self.ready, &mut [0; 8]);
        match self.batches.try_recv() {
            Ok(batch) => batch.map(Next::Batch),
            Err(TryRecvError::Empty) => Ok(Next::NotYet),
            Err(TryRecvError::Disconnected) => Ok(Next::End),
        }
    }

    pub(super) fn recycle(&self, batch: Batch) {
        _ = self.spent.send(batch.buffer);
    }
}

impl AsFd for Feed {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }
}

fn batched(pieces: &[Piece]) -> Vec<Vec<Piece>> {
    let cut = |&piece: &Piece| {
        piece.pages.split_at_multiples(PAGES_PER_HUGE).map(move |window| piece.clipped(window))
    };
    grouped(pieces.iter().flat_map(cut), BATCH_PAGES, |part| part.pages.len())
}

/// Pieces that are stored one after another take a single read.
fn read(file: &File, pieces: &[Piece], mut buffer: AlignedBuffer) -> io::Result<Batch> {
    let mut filled = 0;
    for run in pieces.chunk_by(|a, b| a.stored_at().end == b.at_page) {
        let length = to_usize(run.iter().map(|piece| piece.pages.bytes()).sum());
        file.read_exact_at(&mut buffer[filled..filled + length], run[0].at_page * PAGE_SIZE)?;
        filled += length;
    }
    Ok(Batch { ranges: pieces.iter().map(|piece| piece.pages).collect(), buffer })
}
