//! Finds the first VM that maps the memory file, and sees what it writes and what it reads of its drives.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use quickthaw_prefetch::page_table::Entry;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::procfs::{self, Mapping};
use quickthaw_sys::{OrLog, Ticker};
use quickthaw_vm::layout::Region;

use crate::Snapshot;
use crate::ending::Ending;
use crate::observe::pages::written_pages;
use crate::observe::{Needs, Observed, Subject};

const SEARCH_PERIOD: Duration = Duration::from_millis(2);
const LOOK_PERIOD: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub struct Observer {
    // Fields drop in this order: the ticker waits for its thread.
    stop: Stop,
    ticker: Ticker<Observed>,
}

#[derive(Debug)]
struct Stop(Arc<AtomicBool>);

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Observer {
    pub fn start(snapshot: Snapshot, started: Instant) -> io::Result<Self> {
        let stop = Stop(Arc::default());
        let is_stopped = stop.0.clone();
        let inode = snapshot.files.memory.metadata()?.ino();
        let tick = move |observed: &mut Observed| {
            let Some(pid) = find_vmm(inode) else { return Some(SEARCH_PERIOD) };
            let subject = Subject { pid, snapshot: &snapshot, started };
            let seen = observe(&subject, inode, &|| is_stopped.load(Ordering::Relaxed));
            *observed = seen.or_log("see what the VM writes").unwrap_or_default();
            None
        };
        Ok(Self { stop, ticker: Ticker::start("observer", Observed::default(), tick)? })
    }

    pub fn finish(self) -> Observed {
        drop(self.stop);
        self.ticker.finish()
    }
}

fn observe(
    subject: &Subject<'_>,
    inode: u64,
    is_stopped: &(dyn Fn() -> bool + Sync),
) -> io::Result<Observed> {
    let ending = Ending::of(subject.pid)?;
    if !ending.wait_for_vcpus(is_stopped) {
        return Ok(Observed::default());
    }
    let memory = GuestMemory::open(subject.pid, regions_in(subject.pid, inode))?;
    subject.beside(&ending, Needs { drives: true, last_look: true }, || {
        // If the VMM cannot be held at its end, this is all that is known.
        let mut private = PageSet::default();
        while !is_stopped() && !ending.wait(LOOK_PERIOD) {
            if let Some(now) = memory.find(Entry::is_private).or_log("scan the page tables") {
                private = private.union(&now);
            }
        }
        let written = written_pages(&memory, &subject.snapshot.files.memory, &PageSet::default());
        let written = if written.is_empty() { private } else { written };
        Ok(Observed { written, ..Observed::default() })
    })
}

fn find_vmm(inode: u64) -> Option<u32> {
    let entries = std::fs::read_dir("/proc").ok()?.flatten();
    let pids: Vec<u32> = entries.filter_map(|e| e.file_name().to_str()?.parse().ok()).collect();
    // It has most likely just been started.
    pids.into_iter().rev().find(|&pid| !regions_in(pid, inode).is_empty())
}

fn regions_in(pid: u32, inode: u64) -> Vec<Region> {
    let is_memory = |mapping: &Mapping| mapping.is_copy_on_write && mapping.has_inode(inode);
    let region = |Mapping { addresses, offset, .. }| Region {
        address: addresses.start,
        pages: PageRange::covering(offset, addresses.end - addresses.start),
    };
    let mappings = procfs::file_mappings(pid).unwrap_or_default();
    let is_program = mappings.iter().any(|m| m.is_executable && m.inode == inode);
    mappings.into_iter().filter(|m| !is_program && is_memory(m)).map(region).collect()
}
