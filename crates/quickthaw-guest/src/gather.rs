//! Moves each process's own memory into whole huge pages, just before a snapshot.
//!
//! The kernel hands out small pages in turn to a program's heap and to the files that it reads, so a
//! model lies strewn among the cached file that it came from. The host maps memory by the 2 MiB, and
//! would have to read both.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::process::{PidfdFlags, pidfd_open};

use crate::process::Process;
use crate::sys;

const PAGE: u64 = 4096;
const HUGE: u64 = 2 << 20;

/// Emptier ranges stay as they are, so that a process grows by an eighth at most.
const FULL_FROM_PAGES: usize = 456;

/// A failure costs only speed.
pub fn gather_memory(processes: &[Process]) {
    for process in processes {
        _ = gather(process);
    }
}

fn gather(process: &Process) -> io::Result<()> {
    let table = File::open(process.path("pagemap"))?;
    let handle = pidfd_open(process.pid, PidfdFlags::empty())?;
    for mapping in process.mappings().into_iter().filter(|mapping| mapping.is_private_data) {
        for chunk in mapping.addresses.start.div_ceil(HUGE)..mapping.addresses.end / HUGE {
            let mut entries = [[0; 8]; 512];
            table.read_exact_at(entries.as_flattened_mut(), chunk * HUGE / PAGE * 8)?;
            // Present, and mapped by this process alone.
            let is_own = |entry: &&[u8; 8]| entry[7] & 0x81 == 0x81;
            if entries.iter().filter(is_own).count() >= FULL_FROM_PAGES {
                _ = sys::collapse(&handle, chunk * HUGE..(chunk + 1) * HUGE);
            }
        }
    }
    Ok(())
}
