//! Counters that the kernel keeps for a process.

use std::fs::read_to_string;
use std::io;

/// The number after `key` in a file of `key value` lines.
pub fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&first| first == key).and_then(|_| words.next()?.parse().ok())
    })
}

/// Totals over all threads of a process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub minor_faults: u64,
    pub major_faults: u64,
    /// Bytes fetched from storage, not from the page cache.
    pub read_bytes: u64,
    pub cpu_ticks: u64,
}

impl Usage {
    pub fn of(pid: u32) -> io::Result<Self> {
        let stat = read_to_string(format!("/proc/{pid}/stat"))?;
        // The process name comes before the last parenthesis and may hold anything.
        let fields: Vec<&str> = stat.rsplit(')').next().unwrap_or("").split_whitespace().collect();
        let number = |index: usize| fields.get(index).and_then(|n| n.parse().ok()).unwrap_or(0);
        Ok(Self {
            minor_faults: number(7),
            major_faults: number(9),
            read_bytes: read_bytes(pid),
            cpu_ticks: number(11) + number(12),
        })
    }
}

/// Bytes that the process fetched from storage; 0 if the kernel does not tell.
pub fn read_bytes(pid: u32) -> u64 {
    let io = read_to_string(format!("/proc/{pid}/io")).unwrap_or_default();
    field(&io, "read_bytes:").unwrap_or(0)
}

/// The threads on the whole host that run or wait for a core; 0 if the kernel does not tell.
pub fn runnable_threads() -> u32 {
    let load = read_to_string("/proc/loadavg").unwrap_or_default();
    load.split([' ', '/']).nth(3).and_then(|count| count.parse().ok()).unwrap_or(0)
}

pub fn resident_pages(pid: u32) -> Option<u64> {
    read_to_string(format!("/proc/{pid}/statm")).ok()?.split(' ').nth(1)?.parse().ok()
}
