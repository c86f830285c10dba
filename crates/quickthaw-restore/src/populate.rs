//! Takes the guest's page faults ahead of it, from outside the VMM.
//!
//! Work starts at the pages that are needed last. A guest that is as fast as we are then meets us
//! halfway, where in step with us it would have every fault taken twice.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use quickthaw_prefetch::loader::Progress;
use quickthaw_prefetch::plan::Request;
use quickthaw_prefetch::{FileId, PageRange, PageSet};
use quickthaw_sys::{OrLog, join, join_scoped};
use quickthaw_vm::layout::{Layered, Piece, Region, pieces_within};
use quickthaw_vm::prefault::{self, MAX_PAGES_TO_UNSHARE};
use serde::{Deserialize, Serialize};

use crate::snapshot::MEMORY;

/// One fault maps the cached pages in this aligned window.
const FAULT_AROUND_PAGES: u64 = 16;

/// The faults to take, in pages of guest memory.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Faults {
    /// Mapped once they are loaded.
    pub read: PageSet,
    /// The loader leaves a readahead mark on these folios, so a fault maps only its own page of them.
    pub split_folios: PageSet,
    /// Copied once they are loaded.
    pub written: PageSet,
    /// Written too, but anonymous, so there is nothing to wait for. In the order of need.
    pub allocated: Vec<PageRange>,
}

impl Faults {
    /// The pages that were to be copied are only mapped.
    pub fn drop_copies(&mut self) {
        let allocated = PageSet::from(std::mem::take(&mut self.allocated));
        self.read = self.read.union(&std::mem::take(&mut self.written).difference(&allocated));
    }
}

/// Those faults, and how to tell from the loader's requests that their pages have arrived.
#[derive(Debug)]
pub struct Populate {
    pub faults: Faults,
    /// The packed file in the plan, and its mapped pieces in the order in which they are stored.
    pub packed_id: FileId,
    pub pieces: Vec<Piece>,
}

/// Stops when dropped. Drop the loader first: its thread may be waiting for it.
#[derive(Debug)]
pub struct Populator {
    cancelled: Arc<AtomicBool>,
    waker: mpsc::Sender<Option<Vmm>>,
    thread: Option<JoinHandle<()>>,
}

/// The process whose faults are taken.
#[derive(Debug)]
struct Vmm {
    pid: u32,
    regions: Vec<Region>,
    gets_private_memory: bool,
}

#[derive(Debug)]
struct Worker {
    pid: u32,
    regions: Vec<Region>,
    work: Populate,
    cancelled: Arc<AtomicBool>,
}

impl Populator {
    /// The most threads that it runs.
    pub const THREADS: usize = 2;

    /// It starts to work once its [`Self::listener`] is called, which is while the VMM still loads.
    /// `mapped` yields the pages that come from frames.
    pub fn start(
        mut work: Populate,
        progress: Progress,
        mapped: Option<mpsc::Receiver<Vec<PageRange>>>,
    ) -> io::Result<Self> {
        let (waker, applied) = mpsc::channel();
        let cancelled = Arc::new(AtomicBool::new(false));
        let theirs = cancelled.clone();
        let run = move || {
            let Ok(Some(Vmm { pid, regions, gets_private_memory })) = applied.recv() else {
                return;
            };
            if !gets_private_memory {
                work.faults.drop_copies();
            }
            let worker = Worker { pid, regions, work, cancelled: theirs };
            worker.run(&progress, mapped).or_log("go on taking faults ahead of the guest");
        };
        let thread = std::thread::Builder::new().name("populate".into()).spawn(run)?;
        Ok(Self { cancelled, waker, thread: Some(thread) })
    }

    pub fn listener(&self) -> impl Fn(u32, &Layered) + use<> {
        let waker = self.waker.clone();
        move |pid, &Layered { ref regions, gets_private_memory, .. }| {
            let vmm = Vmm { pid, regions: regions.clone(), gets_private_memory };
            // The thread may have been stopped meanwhile.
            _ = waker.send((!regions.is_empty()).then_some(vmm));
        }
    }

    /// Blocks until every fault is taken.
    pub fn wait(&mut self) {
        // This ends a thread that has not been told of a VMM.
        _ = self.waker.send(None);
        self.thread.take().map(join);
    }
}

impl Drop for Populator {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
        self.wait();
    }
}

impl Worker {
    fn run(
        &self,
        progress: &Progress,
        mapped: Option<mpsc::Receiver<Vec<PageRange>>>,
    ) -> io::Result<()> {
        let allocated = &self.work.faults.allocated;
        std::thread::scope(|scope| {
            let allocate = || self.unshare(allocated.iter().rev().copied());
            let thread = std::thread::Builder::new().name("populate".into());
            let allocating = (!allocated.is_empty()).then(|| thread.spawn_scoped(scope, allocate));
            // The guest has not started yet, or is just about to.
            mapped.into_iter().flatten().try_for_each(|pages| self.take_faults(&pages))?;
            self.follow(progress)?;
            allocating.map_or(Ok(()), |thread| thread.map_or_else(|_| allocate(), join_scoped))
        })
    }

    fn follow(&self, progress: &Progress) -> io::Result<()> {
        let Populate { packed_id, pieces, .. } = &self.work;
        let running = |_: &&Request| !self.cancelled.load(Ordering::Relaxed);
        for request in progress.arrivals().flat_map(|batch| batch.iter().rev()).take_while(running)
        {
            let mut arrived = match request.file {
                MEMORY => vec![request.pages],
                file if file == *packed_id => {
                    pieces_within(pieces, request.pages).map(|piece| piece.pages).collect()
                }
                _ => continue,
            };
            arrived.reverse();
            self.take_faults(&arrived)?;
        }
        Ok(())
    }

    fn take_faults(&self, arrived: &[PageRange]) -> io::Result<()> {
        let Faults { read, split_folios, written, .. } = &self.work.faults;
        // Copies come first: replacing a page that is mapped already interrupts the guest.
        self.unshare(arrived.iter().flat_map(|&pages| written.within(pages)))?;
        let windows = arrived.iter().flat_map(|&pages| {
            let stride = if split_folios.contains(pages.start) { 1 } else { FAULT_AROUND_PAGES };
            read.within(pages).flat_map(move |range| range.split_at_multiples(stride))
        });
        let addresses = windows.flat_map(|window| self.addresses(window));
        prefault::map(self.pid, &addresses.map(|range| range.start).collect::<Vec<_>>())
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
