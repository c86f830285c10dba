//! What happens on either side of a snapshot.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use crate::process::Process;
use crate::sys::{self, FreshPages};

/// Keeps the message that lists them small.
const MAX_FILES_IN_USE: usize = 1000;

/// How often to look whether a process has stopped, and how many times. One that waits in the kernel
/// without taking signals runs none of its own code either.
const STOP_CHECKS: (Duration, usize) = (Duration::from_millis(1), 1000);

/// No user thread runs from here until the clock is right and the generator is reseeded.
pub fn stop_processes() {
    sys::signal_all(libc::SIGSTOP);
    let (pause, count) = STOP_CHECKS;
    for _ in 0..count {
        if Process::all().iter().all(Process::is_stopped) {
            break;
        }
        std::thread::sleep(pause);
    }
}

pub fn continue_processes() {
    sys::signal_all(libc::SIGCONT);
}

/// The regular files that `processes` have mapped or open, which their next start will read again.
pub fn files_in_use(processes: &[Process]) -> Vec<String> {
    let mapped = processes.iter().flat_map(Process::mappings).map(|mapping| mapping.path.into());
    let open = processes.iter().flat_map(Process::open_files);
    let paths: BTreeSet<PathBuf> = mapped.chain(open).collect();
    let is_on_drive = |path: &PathBuf| {
        path.is_file() && !["/dev", "/proc", "/sys"].iter().any(|dir| path.starts_with(dir))
    };
    let files = paths.into_iter().filter(is_on_drive);
    files.flat_map(|path| path.into_os_string().into_string()).take(MAX_FILES_IN_USE).collect()
}

/// Clones then find `files` in the memory that they share, and need not each read them from a drive.
/// They get half of free memory at most. A failure costs only speed.
pub fn preload(files: &[String]) {
    let zoneinfo = fs::read_to_string("/proc/zoneinfo").unwrap_or_default();
    let mut room = spare_pages(&zoneinfo) as u64 * 4096 / 2;
    for file in files.iter().flat_map(File::open) {
        room -= io::copy(&mut file.take(room), &mut io::sink()).unwrap_or(0);
    }
}

/// Allocates nearly all free memory once, which zeroes it, so that the snapshot has holes there.
///
/// `init_on_free=1` would do the same, but would keep costing time in every restored guest.
pub fn zero_free_memory() -> io::Result<()> {
    // Taking the last free blocks counts as fragmentation, which the kernel would answer by
    // reclaiming the page cache that the samples warmed.
    tune("watermark_boost_factor", 0);
    let zoneinfo = || fs::read_to_string("/proc/zoneinfo");
    // The huge pages that were freed last wait on per-CPU lists, where only huge allocations look.
    let before = zoneinfo()?;
    let _huge = FreshPages::allocate(waiting_pages(&before).min(spare_pages(&before)), true)?;
    // It would also reclaim while the lists hoard megabytes, which no longer count as free.
    tune("percpu_pagelist_high_fraction", i32::MAX);
    let pages = spare_pages(&zoneinfo()?);
    // Page tables for the allocation come out of the same pool.
    let _small = FreshPages::allocate(pages - pages / 256, false)?;
    tune("percpu_pagelist_high_fraction", 0);
    Ok(())
}

/// A user's own kernel may lack the setting, which costs only speed.
fn tune(setting: &str, value: i32) {
    if let Err(error) = fs::write(format!("/proc/sys/vm/{setting}"), value.to_string()) {
        eprintln!("quickthaw-guest: cannot set vm.{setting}: {error}");
    }
}

/// The pages on per-CPU lists, which the kernel does not count as free.
fn waiting_pages(zoneinfo: &str) -> usize {
    let count = |line: &str| line.trim_start().strip_prefix("count:")?.trim().parse::<usize>().ok();
    zoneinfo.lines().filter_map(count).sum()
}

/// The pages that can be allocated before the kernel would start to reclaim the page cache.
fn spare_pages(zoneinfo: &str) -> usize {
    let spare_in = |zone: &str| {
        let numbers = |key: &str| -> Vec<usize> {
            let line = zone.lines().find_map(|line| line.trim_start().strip_prefix(key));
            let words = line.unwrap_or("").split(|c: char| !c.is_ascii_digit());
            words.filter_map(|word| word.parse().ok()).collect()
        };
        let largest = |key| numbers(key).into_iter().max().unwrap_or(0);
        largest("pages free ").saturating_sub(largest("high ") + largest("protection:"))
    };
    zoneinfo.split("Node ").map(spare_in).sum()
}

#[cfg(test)]
mod tests {
    #[test]
    fn watermarks_and_reserves_are_left_alone() {
        let zoneinfo = "Node 0, zone DMA\n  pages free 3000\n    high 50\n    protection: (0, 3500)\n\
            Node 0, zone DMA32\n  pages free 9000\n    high 700\n    protection: (0, 0)\n   count: 7\n   high:  9\n";
        assert_eq!(super::spare_pages(zoneinfo), 8300);
        assert_eq!(super::waiting_pages(zoneinfo), 7);
    }
}
