//! Where on its device a file's data lies.
#![allow(unsafe_code)]

use std::fs::File;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// `struct fiemap`, with room for one `struct fiemap_extent`.
#[derive(Default)]
#[repr(C)]
struct Query {
    start: u64,
    length: u64,
    flags: u32,
    extents_found: u32,
    extents_wanted: u32,
    reserved: u32,
    logical: u64,
    physical: u64,
    rest_of_extent: [u64; 5],
}

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);

/// The device address of the first data at or after byte `offset`, if the file system tells.
pub fn physical_address(file: &File, offset: u64) -> Option<u64> {
    let mut query =
        Query { start: offset, length: u64::MAX, extents_wanted: 1, ..Query::default() };
    // SAFETY: `Query` has the kernel's layout, with room for the one extent that it asks for.
    unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, Query>::new(&mut query)) }.ok()?;
    (query.extents_found == 1).then(|| query.physical + offset.saturating_sub(query.logical))
}
