//! What a disk can do, measured with direct reads of a file that is on it.

use std::fs::{File, read_to_string};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use quickthaw_sys::envelope::Format;
use quickthaw_sys::limits::{memory_budget, spare_threads};
use serde::{Deserialize, Serialize};

use crate::pages::PAGES_PER_HUGE;
use crate::sys::AlignedBuffer;
use crate::tuning::{CHEAP_FOLIO_MISSES, CHEAP_FOLIO_TIME, SMALL_PAGE_BYTES_PER_SECOND};
use crate::{PAGE_SIZE, PageRange, sparse, to_usize};

const TRIES: usize = 3;
const TIME_PER_TEST: Duration = Duration::from_millis(25);
const LARGE_READ_PAGES: u64 = 256;
const MAX_READS: usize = 8192;
const QUEUE_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disk {
    /// One 4 KiB read on an idle disk.
    pub latency_us: u64,
    /// 4 KiB reads per second with a full queue.
    pub reads_per_second: u64,
    pub bytes_per_second: u64,
}

impl Disk {
    /// A modest SSD, assumed where direct reads are not possible.
    pub const ASSUMED: Self =
        Self { latency_us: 100, reads_per_second: 50_000, bytes_per_second: 1_000_000_000 };

    /// Takes about 0.2 s, and leaves the page cache as it is. The file needs a few MiB of data.
    pub fn measure(path: &Path) -> io::Result<Self> {
        let buffer_bytes = QUEUE_DEPTH as u64 * LARGE_READ_PAGES * PAGE_SIZE;
        if spare_threads() < QUEUE_DEPTH || memory_budget() < 2 * buffer_bytes {
            return Err(io::Error::other("the threads or the memory to measure with are lacking"));
        }
        let file = quickthaw_sys::open_direct(path)?;
        let data = sparse::allocated(&file)?;
        let mut large: Vec<_> =
            data.iter().flat_map(|r| r.chunks(LARGE_READ_PAGES)).take(MAX_READS).collect();
        let small_reads = if large.is_empty() { 0 } else { MAX_READS };
        // A prime stride spreads the small reads, so that no layer sees a sequential stream.
        let small: Vec<_> = (0..small_reads)
            .map(|n| (n as u64, large[n * 7919 % large.len()]))
            .map(|(n, chunk)| PageRange::single(chunk.start + n * 101 % chunk.len()))
            .collect();
        large.retain(|chunk| chunk.len() >= LARGE_READ_PAGES / 4);
        if large.is_empty() {
            return Err(io::Error::other("the file holds too little data to measure a disk with"));
        }
        let (idle, busy) = small.split_at(small.len() / 4);
        let per_second = |count: u64, time: Duration| {
            u64::try_from(u128::from(count) * 1_000_000_000 / time.as_nanos().max(1))
                .unwrap_or(1)
                .max(1)
        };
        // The result is kept, so each figure is the best of several: a busy moment must not spoil it.
        let mut best = Self { latency_us: u64::MAX, reads_per_second: 1, bytes_per_second: 1 };
        let shares = |reads: &[PageRange]| reads.len().div_ceil(TRIES);
        for (idle, busy) in idle.chunks(shares(idle)).zip(busy.chunks(shares(busy))) {
            let (done, time) = read_for_a_while(&file, idle, 1)?;
            let latency_us = (1_000_000 / per_second(done.len() as u64, time)).max(1);
            best.latency_us = best.latency_us.min(latency_us);
            let (done, time) = read_for_a_while(&file, busy, QUEUE_DEPTH)?;
            best.reads_per_second = best.reads_per_second.max(per_second(done.len() as u64, time));
            let (done, time) = read_for_a_while(&file, &large, QUEUE_DEPTH)?;
            let bytes = done.iter().map(|range| range.bytes()).sum();
            best.bytes_per_second = best.bytes_per_second.max(per_second(bytes, time));
        }
        Ok(best)
    }

    /// What the disk could have streamed while one lone read was waited for.
    pub(crate) fn bytes_per_latency(&self) -> u64 {
        self.bytes_per_second.min(SMALL_PAGE_BYTES_PER_SECOND).saturating_mul(self.latency_us)
            / 1_000_000
    }

    /// What the disk could have streamed in place of one more request in a full queue.
    pub(crate) fn bytes_per_request_slot(&self) -> u64 {
        self.bytes_per_second.min(SMALL_PAGE_BYTES_PER_SECOND) / self.reads_per_second
    }

    /// Whether a whole huge folio costs little more than a few single pages that are waited for.
    pub fn has_cheap_folios(&self) -> bool {
        let misses = Duration::from_micros(self.latency_us.saturating_mul(CHEAP_FOLIO_MISSES));
        self.time_to_read(0, PAGES_PER_HUGE * PAGE_SIZE) <= misses.max(CHEAP_FOLIO_TIME)
    }

    /// How many single pages reach the page cache in the time of one huge folio.
    pub fn small_pages_per_folio(&self) -> u64 {
        let small = self.bytes_per_second.min(SMALL_PAGE_BYTES_PER_SECOND);
        (PAGES_PER_HUGE * small / self.bytes_per_second).max(1)
    }

    /// An estimate of the time that `requests` reads of `bytes` in all take with a full queue.
    pub fn time_to_read(&self, requests: usize, bytes: u64) -> Duration {
        let seconds = requests as f64 / self.reads_per_second as f64
            + bytes as f64 / self.bytes_per_second as f64;
        Duration::from_secs_f64(seconds)
    }
}

impl Format for Disk {
    const NAME: &'static str = "disk measurement";
    const MAGIC: [u8; 8] = *b"QTDISKMS";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let rates = [self.latency_us, self.reads_per_second, self.bytes_per_second];
        if rates.contains(&0) { Err("a rate is zero".into()) } else { Ok(()) }
    }
}

impl std::fmt::Display for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { latency_us, reads_per_second, bytes_per_second } = self;
        let megabytes = bytes_per_second / 1_000_000;
        write!(f, "{latency_us} us per read, {reads_per_second} reads/s, {megabytes} MB/s")
    }
}

/// How much the kernel reads around a page of `file` that is missed. Unknown without a plain device.
pub fn readahead_bytes(file: &Path) -> Option<u64> {
    queue_setting(file, "read_ahead_kb")?.checked_mul(1024)
}

/// A number from the `queue` folder of the block device that holds `file`.
pub fn queue_setting(file: &Path, name: &str) -> Option<u64> {
    let device = file.metadata().ok()?.dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    // A partition has its queue one level up.
    let read = |up| read_to_string(format!("/sys/dev/block/{major}:{minor}/{up}queue/{name}"));
    read("").or_else(|_| read("../")).ok()?.trim().parse().ok()
}

/// Returns the reads that were done, and the time that they took.
fn read_for_a_while<'a>(
    file: &File,
    reads: &'a [PageRange],
    depth: usize,
) -> io::Result<(&'a [PageRange], Duration)> {
    let longest = reads.iter().map(|range| range.len()).max().unwrap_or(1);
    let mut buffers = AlignedBuffer::new(longest * depth as u64);
    buffers.fault_in();
    let next = AtomicUsize::new(0);
    let started = Instant::now();
    let work = |buffer: &mut [u8]| {
        while let Some(range) = reads.get(next.fetch_add(1, Ordering::Relaxed)) {
            file.read_at(&mut buffer[..to_usize(range.bytes())], range.offset())?;
            if started.elapsed() > TIME_PER_TEST {
                break;
            }
        }
        io::Result::Ok(())
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = buffers
            .chunks_mut(to_usize(longest * PAGE_SIZE))
            .map(|buffer| std::thread::Builder::new().spawn_scoped(scope, || work(buffer)))
            .collect::<io::Result<_>>()?;
        workers.into_iter().try_for_each(quickthaw_sys::join_scoped)
    })?;
    Ok((&reads[..reads.len().min(next.into_inner())], started.elapsed()))
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/disk", Disk::load(&path("v1/disk")));
    }
}
