//! Fills the VMM's page tables ahead of the guest, from outside.
//!
//! Reading one byte of another process's page makes the kernel map it, and its neighbours, on our
//! CPU time and not the guest's. Nothing is ever written.

use std::io::{self, IoSliceMut};
use std::thread::JoinHandle;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use quickthaw_prefetch::loader::Progress;
use quickthaw_prefetch::{PageRange, PageSet, to_usize};
use quickthaw_vm::layout::{Piece, Region};

use crate::MEMORY;

/// One fault maps the cached pages in this aligned window.
const FAULT_AROUND_PAGES: u64 = 16;

/// Ends when the loader does. Drop the loader first.
#[derive(Debug)]
pub struct Populator(Option<JoinHandle<()>>);

impl Populator {
    /// `packed` gives the packed file's number in the plan, and its pieces.
    pub fn start(
        pid: u32,
        regions: Vec<Region>,
        wanted: PageSet,
        (packed_index, pieces): (usize, Vec<Piece>),
        progress: Progress,
    ) -> io::Result<Self> {
        let work = move || {
            for request in progress.arrivals() {
                let arrived = match request.file {
                    MEMORY => vec![request.pages],
                    file if file == packed_index => guest_pages(&pieces, request.pages),
                    _ => continue,
                };
                let pages = arrived.into_iter().flat_map(|pages| wanted.within(pages));
                let windows = pages.flat_map(|pages| pages.split_at_multiples(FAULT_AROUND_PAGES));
                let address = |window: PageRange| {
                    let region =
                        regions.iter().find(|region| !region.pages.overlap(window).is_empty())?;
                    Some(RemoteIoVec { base: to_usize(region.address_of(window.start)), len: 1 })
                };
                for bytes in windows.filter_map(address).collect::<Vec<_>>().chunks(64) {
                    let mut sink = [0; 64];
                    let sink = &mut [IoSliceMut::new(&mut sink)];
                    if process_vm_readv(Pid::from_raw(pid.cast_signed()), sink, bytes).is_err() {
                        return;
                    }
                }
            }
        };
        Ok(Self(Some(std::thread::Builder::new().name("populate".into()).spawn(work)?)))
    }
}

impl Drop for Populator {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

/// The guest pages that `stored` holds in the packed file.
fn guest_pages(pieces: &[Piece], stored: PageRange) -> Vec<PageRange> {
    let first = pieces.partition_point(|piece| piece.stored_at().end <= stored.start);
    let held = |piece: &Piece| {
        let part = piece.stored_at().overlap(stored);
        let start = piece.pages.start + (part.start - piece.at_page);
        (!part.is_empty()).then(|| PageRange::new(start, start + part.len()))
    };
    pieces[first..].iter().map_while(held).collect()
}
