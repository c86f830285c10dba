//! How much a program and its descendants have read from storage by themselves.

use rustix::path::DecInt;

use crate::PAGE_BYTES;
use crate::files::{field, read_text};

const MAX_GENERATIONS: u32 = 4;

pub fn read_bytes(pid: &str) -> u64 {
    let buffer = &mut [0; 512];
    read_text(&["/proc/", pid, "/io"], buffer).and_then(|io| field(io, "read_bytes:")).unwrap_or(0)
}

pub fn of_tree(pid: i32) -> u64 {
    with_descendants(DecInt::new(pid).as_str(), MAX_GENERATIONS)
}

fn with_descendants(pid: &str, generations: u32) -> u64 {
    // FUSE counts no bytes, but each major fault stands for some.
    let own = match read_bytes(pid) {
        0 => major_faults(pid).unwrap_or(0) * 8 * PAGE_BYTES,
        bytes => bytes,
    };
    let buffer = &mut [0; 512];
    let children = read_text(&["/proc/", pid, "/task/", pid, "/children"], buffer);
    let children = children.filter(|_| generations > 0).unwrap_or("").split_ascii_whitespace();
    own + children.map(|child| with_descendants(child, generations - 1)).sum::<u64>()
}

/// Its own, and those of the children that it has waited for.
fn major_faults(pid: &str) -> Option<u64> {
    let buffer = &mut [0; 512];
    // The process's name comes before the last parenthesis, and may hold anything.
    let (_, numbers) = read_text(&["/proc/", pid, "/stat"], buffer)?.rsplit_once(')')?;
    numbers.split_ascii_whitespace().skip(9).take(2).map(|count| count.parse::<u64>().ok()).sum()
}
