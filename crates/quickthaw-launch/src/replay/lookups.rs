//! Repeats a launch's lookups, which fills the dentry and inode caches.
//!
//! There is no asynchronous lookup, so the queue depth comes from threads. They never wait for
//! file data, which keeps them ahead of the loader.

use std::mem::MaybeUninit;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, Scope};
use std::time::Duration;

use quickthaw_prefetch::lookup::{Lookup, LookupKind};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::to_usize;
use quickthaw_sys::OrLog;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RawDir};

use crate::process::Process;

const THREADS: usize = 8;
/// Neighbouring lookups mostly wait for the same block, so one thread takes several.
const BATCH: usize = 8;
/// A generous guess at the memory that one lookup pins.
const BYTES_PER_LOOKUP: u64 = 4096;
/// A listing stops here, however large the directory has become.
const MAX_ENTRIES: usize = 1 << 16;

pub struct Lookups<'a> {
    all: &'a [Lookup],
    next: AtomicUsize,
}

impl<'a> Lookups<'a> {
    pub fn new(profile: &'a Profile, budget: u64) -> Self {
        let count = profile.lookups.len().min(to_usize(budget / BYTES_PER_LOOKUP));
        Self { all: &profile.lookups[..count], next: AtomicUsize::new(0) }
    }

    pub fn start<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>, program: &'scope Process) {
        tracing::debug!(count = self.all.len(), "repeating the lookups");
        for _ in 0..THREADS.min(self.all.len().div_ceil(BATCH)) {
            let thread = Builder::new().name("lookups".into());
            thread.spawn_scoped(scope, || self.work(program)).or_log("start a thread for lookups");
        }
    }

    fn work(&self, program: &Process) {
        while let Some(batch) = self.all.chunks(BATCH).nth(self.next.fetch_add(1, Relaxed)) {
            if program.ends_within(Duration::ZERO) {
                return;
            }
            // A lookup that fails is cached as well, and saves the program as much.
            batch.iter().for_each(|lookup| _ = repeat(lookup));
        }
    }
}

fn repeat(lookup: &Lookup) -> rustix::io::Result<()> {
    let path = lookup.path();
    match lookup.kind {
        LookupKind::Resolve => fs::statat(CWD, path, AtFlags::NO_AUTOMOUNT).map(drop),
        LookupKind::Link => fs::readlinkat_raw(CWD, path, &mut [0u8; 1]).map(drop),
        LookupKind::List => {
            // With DIRECTORY, a FIFO or device in its place is refused before it is opened.
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let mut buffer = [MaybeUninit::uninit(); 16 << 10];
            let mut entries = RawDir::new(fs::open(path, flags, Mode::empty())?, &mut buffer);
            (0..MAX_ENTRIES).map_while(|_| Some(entries.next()?.map(drop))).collect()
        }
    }
}
