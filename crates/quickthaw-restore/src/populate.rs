//! Takes the guest's page faults ahead of it, from outside the VMM.
//!
//! Work starts at the pages that are needed last. A guest that is as fast as we are then meets us
//! halfway, where in step with us it would have every fault taken twice.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use quickthaw_prefetch::loader::Progress;
use quickthaw_prefetch::plan::Request;
use quickthaw_prefetch::{FileId, PageRange, PageSet};
use quickthaw_sys::{OrLog, join};
use quickthaw_vm::layout::{Piece, Region};
use quickthaw_vm::prefault::{self, MAX_PAGES_TO_UNSHARE};

use crate::snapshot::MEMORY;

/// One fault maps the cached pages in this aligned window.
const FAULT_AROUND_PAGES: u64 = 16;

/// The faults to take, in pages of guest memory.
#[derive(Debug)]
pub struct Faults {
    /// Mapped once they are loaded.
    pub read: PageSet,
    /// The loader leaves a readahead mark on these folios, so a fault maps only its own page of them.
    pub split_folios: PageSet,
    /// Copied once they are loaded.
    pub written: PageSet,
    /// Written too, but anonymous, so there is nothing to wait for. In the order of need.
    pub allocated: Vec<PageRange>,
    /// The packed file in the plan.
    pub packed_id: FileId,
    pub pieces: Vec<Piece>,
}

/// Stops when dropped. Drop the loader first: a thread may be waiting for it.
#[derive(Debug)]
pub struct Populator {
    target: Arc<Target>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
struct Target {
    pid: u32,
    regions: Vec<Region>,
    faults: Faults,
    cancelled: AtomicBool,
}

impl Populator {
    pub fn start(
        pid: u32,
        regions: Vec<Region>,
        faults: Faults,
        progress: Progress,
    ) -> io::Result<Self> {
        let target = Arc::new(Target { pid, regions, faults, cancelled: AtomicBool::new(false) });
        let mut this = Self { target, threads: Vec::new() };
        this.spawn(move |target| target.follow(&progress))?;
        if !this.target.faults.allocated.is_empty() {
            this.spawn(|target| target.unshare(target.faults.allocated.iter().rev().copied()))?;
        }
        Ok(this)
    }

    fn spawn(
        &mut self,
        work: impl FnOnce(&Target) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let target = self.target.clone();
        let work = move || _ = work(&target).or_log("go on taking faults ahead of the guest");
        self.threads.push(std::thread::Builder::new().name("populate".into()).spawn(work)?);
        Ok(())
    }

    /// Blocks until every fault is taken.
    pub fn wait(&mut self) {
        self.threads.drain(..).for_each(join);
    }
}

impl Drop for Populator {
    fn drop(&mut self) {
        self.target.cancelled.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl Target {
    fn follow(&self, progress: &Progress) -> io::Result<()> {
        let Faults { read, split_folios, written, packed_id, pieces, .. } = &self.faults;
        let running = |_: &&Request| !self.cancelled.load(Ordering::Relaxed);
        for request in progress.arrivals().flat_map(|batch| batch.iter().rev()).take_while(running)
        {
            let arrived = match request.file {
                MEMORY => vec![request.pages],
                file if file == *packed_id => guest_pages(pieces, request.pages),
                _ => continue,
            };
            for pages in arrived.into_iter().rev() {
                // Copies come first: replacing a page that is mapped already interrupts the guest.
                self.unshare(written.within(pages))?;
                let stride =
                    if split_folios.contains(pages.start) { 1 } else { FAULT_AROUND_PAGES };
                let windows = read.within(pages).flat_map(|r| r.split_at_multiples(stride));
                let addresses = windows.flat_map(|window| self.addresses(window));
                prefault::map(self.pid, &addresses.map(|range| range.start).collect::<Vec<_>>())?;
            }
        }
        Ok(())
    }

    fn unshare(&self, ranges: impl Iterator<Item = PageRange>) -> io::Result<()> {
        ranges
            .flat_map(|pages| pages.split_at_multiples(MAX_PAGES_TO_UNSHARE))
            .take_while(|_| !self.cancelled.load(Ordering::Relaxed))
            .flat_map(|pages| self.addresses(pages))
            .try_for_each(|addresses| prefault::unshare(self.pid, addresses))
    }

    fn addresses(&self, pages: PageRange) -> impl Iterator<Item = std::ops::Range<u64>> {
        self.regions.iter().filter_map(move |region| {
            let part = region.pages.overlap(pages);
            (!part.is_empty()).then(|| region.address_of(part.start)..region.address_of(part.end))
        })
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
