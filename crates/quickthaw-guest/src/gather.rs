//! Moves each process's own memory into whole huge pages, just before a snapshot.
//!
//! The kernel hands out small pages in turn to a program's heap and to the files that it reads, so a
//! model lies strewn among the cached file that it came from. The host maps memory by the 2 MiB, and
//! would have to read both.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::sys;

const PAGE: u64 = 4096;
const HUGE: u64 = 2 << 20;

/// Emptier ranges stay as they are, so that a process grows by an eighth at most.
const FULL_FROM_PAGES: usize = 456;

/// A failure costs only speed.
pub fn gather_memory() {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    for pid in entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
    {
        _ = gather(pid);
    }
}

fn gather(pid: Pid) -> io::Result<()> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    let table = File::open(format!("/proc/{pid}/pagemap"))?;
    let process = pidfd_open(pid, PidfdFlags::empty())?;
    for range in maps.lines().filter_map(anonymous_range) {
        for chunk in range.start.div_ceil(HUGE)..range.end / HUGE {
            let mut entries = [[0; 8]; 512];
            table.read_exact_at(entries.as_flattened_mut(), chunk * HUGE / PAGE * 8)?;
            // Present, and mapped by this process alone.
            let is_own = |entry: &&[u8; 8]| entry[7] & 0x81 == 0x81;
            if entries.iter().filter(is_own).count() >= FULL_FROM_PAGES {
                _ = sys::collapse(&process, chunk * HUGE..(chunk + 1) * HUGE);
            }
        }
    }
    Ok(())
}

/// Reads `start-end permissions offset device inode`.
fn anonymous_range(line: &str) -> Option<Range<u64>> {
    let mut fields = line.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let is_private_data = fields.next()? == "rw-p" && fields.nth(2)? == "0";
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    is_private_data.then_some(hex(start)?..hex(end)?)
}
