//! What happens on either side of a snapshot.

use std::fs::{self, File};
use std::io;

use quickthaw_protocol::Freshness;
use rustix::time::{ClockId, clock_settime};

use crate::sys::{self, FreshPages};

/// No user thread runs from here until the clock is right and the generator is reseeded.
pub fn stop_processes() {
    sys::signal_all(libc::SIGSTOP);
}

pub fn continue_processes() {
    sys::signal_all(libc::SIGCONT);
}

/// `random` is `/dev/urandom`. It is kept open, since a restored guest pays for every path it takes.
pub fn refresh(freshness: &Freshness, random: &File) -> io::Result<()> {
    clock_settime(ClockId::Realtime, freshness.unix_time.try_into().map_err(io::Error::other)?)?;
    sys::reseed(random, &freshness.seed)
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
