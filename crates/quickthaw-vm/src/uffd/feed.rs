//! Reads a working set in large batches, a few ahead of whoever installs them.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use quickthaw_prefetch::pages::{PAGES_PER_HUGE, grouped};
use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};
use rustix::event::{EventfdFlags, eventfd};

use crate::layout::Piece;

const BATCH_PAGES: u64 = 1024;
const BUFFERS: usize = 4;

/// Pages that are installed together. Those that are not `stored` are zeros.
struct Window {
    pages: PageRange,
    stored: Vec<Piece>,
}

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
        let whole = |piece: Piece| Window { pages: piece.pages, stored: vec![piece] };
        Self::start_with(file, within_huge_pages(&pieces).map(whole).collect())
    }

    /// Feeds each aligned 2 MiB that holds any of `pieces`, with zeros where none of them lies.
    /// They must be in address order.
    pub fn in_huge_pages(file: Arc<File>, pieces: &[Piece]) -> io::Result<Self> {
        let pieces: Vec<_> = within_huge_pages(pieces).collect();
        let around = |piece: &Piece| piece.pages.widened(PAGES_PER_HUGE);
        let window = |stored: &[Piece]| Window { pages: around(&stored[0]), stored: stored.into() };
        Self::start_with(file, pieces.chunk_by(|a, b| around(a) == around(b)).map(window).collect())
    }

    fn start_with(file: Arc<File>, windows: Vec<Window>) -> io::Result<Self> {
        let ready = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (filled, batches) = mpsc::channel();
        let (spent, empty) = mpsc::channel();
        for _ in 0..BUFFERS {
            _ = spent.send(AlignedBuffer::new(BATCH_PAGES));
        }
        let feed = Self { batches, spent, ready: ready.clone() };
        let notify = move || _ = rustix::io::write(&*ready, &1u64.to_ne_bytes());
        std::thread::Builder::new().name("feed".into()).spawn(move || {
            let batches = grouped(windows, BATCH_PAGES, |window| window.pages.len());
            for (windows, buffer) in batches.into_iter().zip(empty) {
                _ = filled.send(read(&file, &windows, buffer));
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

/// Cuts the pieces at each 2 MiB boundary.
fn within_huge_pages(pieces: &[Piece]) -> impl Iterator<Item = Piece> {
    pieces.iter().flat_map(|&piece| {
        piece.pages.split_at_multiples(PAGES_PER_HUGE).map(move |window| piece.clipped(window))
    })
}

/// Pieces that are stored one after another take a single read.
fn read(file: &File, windows: &[Window], mut buffer: AlignedBuffer) -> io::Result<Batch> {
    let mut rest = &mut buffer[..];
    let mut take = |pages: u64| {
        rest.split_off_mut(..to_usize(pages * PAGE_SIZE)).expect("a batch fits in its buffer")
    };
    let mut runs: Vec<(PageRange, Vec<IoSliceMut<'_>>)> = Vec::new();
    for window in windows {
        let mut next = window.pages.start;
        for piece in &window.stored {
            take(piece.pages.start - next).fill(0);
            let target = IoSliceMut::new(take(piece.pages.len()));
            match runs.last_mut().filter(|(stored, _)| stored.end == piece.at_page) {
                Some((stored, targets)) => {
                    stored.end = piece.stored_at().end;
                    targets.push(target);
                }
                None => runs.push((piece.stored_at(), vec![target])),
            }
            next = piece.pages.end;
        }
        take(window.pages.end - next).fill(0);
    }
    for (stored, mut targets) in runs {
        read_exact_vectored(file, &mut targets, stored.offset())?;
    }
    Ok(Batch { ranges: windows.iter().map(|window| window.pages).collect(), buffer })
}

fn read_exact_vectored(
    file: &File,
    mut targets: &mut [IoSliceMut<'_>],
    mut offset: u64,
) -> io::Result<()> {
    while !targets.is_empty() {
        let bytes = rustix::io::retry_on_intr(|| rustix::io::preadv(file, targets, offset))?;
        if bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        IoSliceMut::advance_slices(&mut targets, bytes);
        offset += bytes as u64;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn huge_pages_have_their_pieces_in_place_and_zeros_between_them_even_in_a_used_buffer() {
        // The pieces move within their huge pages, so one that is left in a buffer would show.
        let ranges = (0..24).map(|n| n * 2 * PAGES_PER_HUGE + n * 22);
        let ranges = ranges.flat_map(|at| [(at, at + 2), (at + 5, at + 20)]);
        let mut file = tempfile::tempfile().unwrap();
        let mut expected = vec![0; to_usize(48 * PAGES_PER_HUGE)];
        let mut pieces: Vec<Piece> = Vec::new();
        for (start, end) in ranges {
            let at_page = pieces.last().map_or(0, |last| last.stored_at().end);
            pieces.push(Piece { pages: PageRange::new(start, end), at_page });
            for page in start..end {
                expected[to_usize(page)] = u8::try_from(page % 255 + 1).unwrap();
                file.write_all(&[expected[to_usize(page)]; 4096]).unwrap();
            }
        }

        let feed = Feed::in_huge_pages(Arc::new(file), &pieces).unwrap();
        let mut huge_pages = 0;
        while let Ok(batch) = feed.batches.recv() {
            let batch = batch.unwrap();
            for (pages, bytes) in batch.contents() {
                assert_eq!((pages.start % PAGES_PER_HUGE, pages.len()), (0, PAGES_PER_HUGE));
                for (page, found) in (pages.start..).zip(bytes.chunks(4096)) {
                    assert!(found == [expected[to_usize(page)]; 4096], "page {page}");
                }
                huge_pages += 1;
            }
            feed.recycle(batch);
        }
        // The last piece crosses into one more.
        assert_eq!(huge_pages, 25);
    }
}
