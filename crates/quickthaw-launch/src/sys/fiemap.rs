//! Where on its device a file's data lies.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const MAX_EXTENTS: u32 = 32;

/// `struct fiemap`. Each extent starts with its logical and physical address, and its length.
#[derive(Default)]
#[repr(C)]
struct Query {
    start: u64,
    length: u64,
    flags: u32,
    extents_found: u32,
    extents_wanted: u32,
    reserved: u32,
    extents: [[u64; 7]; MAX_EXTENTS as usize],
}

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);

/// The device addresses of the first data from byte `offset` on, if the file system tells.
pub fn extents(file: &File, offset: u64) -> Vec<Range<u64>> {
    let mut query =
        Query { start: offset, length: u64::MAX, extents_wanted: MAX_EXTENTS, ..Query::default() };
    // SAFETY: `Query` has the kernel's layout, with room for the extents that it asks for.
    let asked = unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, Query>::new(&mut query)) };
    let found = query.extents.iter().take(asked.map_or(0, |()| query.extents_found as usize));
    let addresses = |&[logical, physical, length, ..]: &[u64; 7]| {
        physical + offset.saturating_sub(logical)..physical + length
    };
    found.map(addresses).collect()
}
