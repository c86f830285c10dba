//! A Firecracker guest with no kernel, which replays page accesses over someone else's memory image.
//!
//! It runs in ring 3, so it is at full speed even on a KVM that emulates ring 0. Build its
//! [`kernel`] from some [`Trace`]s, boot that, wait for [`READY`], take a snapshot, and [`implant`]
//! the image. A restored guest then takes each request on its serial port, and prints
//! an [`answer`] that an [`Oracle`] can predict.
//!
//! Its own code, tables and traces lie below the image, and it writes to none of them. Every request
//! touches all of them, so that they are the same few pages in each recording and each measurement.

mod code;
mod kernel;
mod trace;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::{PAGE_SIZE, sparse};

pub use self::kernel::{kernel, own_pages};
pub use self::trace::{Oracle, Run, Trace};

/// The image starts at this page of guest memory, which is the start of a huge page.
pub const IMAGE_PAGE: u64 = 1024;

/// Firecracker keeps the memory above 3 GiB elsewhere.
pub const MAX_IMAGE_PAGES: u64 = (3 << 30) / PAGE_SIZE - IMAGE_PAGE;

/// The answer that the guest prints once it has booted.
pub const READY: u32 = 0;

/// The request for a checksum of every word of the image.
pub const EVERYTHING: u8 = b'*';

/// The request that plays the trace at `index`.
pub const fn play(index: u8) -> u8 {
    b'0' + index
}

const PEEK: u8 = b'r';

/// The request for the word at `address`. With [`poke`], it lets the host drive a device.
pub fn peek(address: u32) -> Vec<u8> {
    [&[PEEK][..], &address.to_le_bytes(), &[0; 4]].concat()
}

pub fn poke(address: u32, value: u32) -> Vec<u8> {
    [&b"w"[..], &address.to_le_bytes(), &value.to_le_bytes()].concat()
}

/// The guest prints eight digits from this byte on. No text has them, so that Firecracker's log, which
/// goes to the same place, may come between them.
const ZERO_DIGIT: u8 = 0xf0;

/// The first answer in `output`, once it is whole.
pub fn answer(output: &[u8]) -> Option<u32> {
    let digits: Vec<_> = output.iter().filter_map(|byte| byte.checked_sub(ZERO_DIGIT)).collect();
    Some(digits.get(..8)?.iter().fold(0, |sum, &digit| sum << 4 | u32::from(digit)))
}

/// The guest's memory size for an image of this many pages.
pub fn memory_mib(image_pages: u64) -> u32 {
    u32::try_from(((IMAGE_PAGE + image_pages) * PAGE_SIZE).div_ceil(1 << 20)).unwrap_or(u32::MAX)
}

/// Writes `image` into the memory file of a guest that has only booted. Zero pages are skipped.
pub fn implant(image: &File, memory: &File) -> io::Result<()> {
    sparse::for_each_nonzero(image, |pages, bytes| {
        memory.write_all_at(bytes, IMAGE_PAGE * PAGE_SIZE + pages.offset())
    })
}
