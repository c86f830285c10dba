//! A launch's plan, and how it is stored behind its profile.
//!
//! The launcher reads only the [`Head`] before the program starts, and its helper reads the [`Plan`].
//! Numbers are little-endian, and a list or text starts with its length.

use alloc::vec::Vec;
use core::ops::Range;

use rustix::fd::OwnedFd;
use rustix::fs::{self, FileType, Mode, OFlags};

pub use crate::files::Look;
use crate::moves::Places;
use crate::{PAGE_BYTES, files};

/// How the profile's envelope starts. The length of its body and a checksum follow.
const ENVELOPE_START: &[u8; 12] = b"QTLAUNCH\x02\0\0\0";
const ENVELOPE_HEADER_BYTES: u64 = 48;
/// The magic and version of the plan. The lengths of its two parts follow, and their checksums.
const START: &[u8; 12] = b"QTLNPLAN\x01\0\0\0";
const HEADER_BYTES: usize = START.len() + 2 * 4 + 2 * 8;
const MAX_PART_BYTES: usize = 64 << 20;
/// So much of the file is asked for at once, before it is known where the plan starts.
const EAGER_BYTES: u64 = 2 << 20;

/// Changed files whose [`File::weight`] adds up to this make a profile doubtful.
pub const DOUBTFUL_WEIGHT: u32 = 1 << 20;
/// No read is longer.
pub const FOLIO_PAGES: u32 = 512;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head<'a> {
    /// Otherwise the launch has to be recorded.
    pub is_learned: bool,
    pub places: Places<'a>,
    /// Of the file that this was written to. A copy has another.
    pub inode: u64,
    pub executable_size: u64,
    /// The executable's earliest reads.
    pub first_wave: Vec<Read>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan<'a> {
    pub bytes_in_flight: u64,
    /// The profile is not doubted before this time, in seconds since 1970.
    pub trusted_until: u64,
    /// How long the program's own reads are watched, and how many show that its job has changed.
    pub watch_ms: u64,
    pub tolerated_bytes: u64,
    pub devices: Vec<Device<'a>>,
    pub files: Vec<File<'a>>,
    pub lookups: Vec<Lookup<'a>>,
    pub reads: Vec<Read>,
}

/// Blocks that hold the inodes and folders of a launch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device<'a> {
    pub path: &'a [u8],
    /// The mount point and identifier of its file system.
    pub mount: &'a [u8],
    pub file_system: u64,
    pub pages: Vec<Range<u32>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File<'a> {
    pub path: &'a [u8],
    pub size: u64,
    pub modified_ns: u64,
    pub weight: u32,
    /// Whether it is read at several points of the plan.
    pub is_revisited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookup<'a> {
    pub path: &'a [u8],
    pub kind: Look,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Pages,
    /// An aligned 2 MiB, or the end of a file, as large folios. It is passed over where there are
    /// none, so the reads of its recorded pages follow it.
    Folios,
    /// Earlier folios again. The first use of one sets off the kernel's readahead of the unrecorded
    /// pages behind it, and this spares the program that work.
    Filler,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub file: u32,
    pub pages: Range<u32>,
    pub method: Method,
}

impl Read {
    pub fn bytes(&self) -> u64 {
        self.pages.len() as u64 * PAGE_BYTES
    }
}

/// A value that is stored as its fields, one after the other.
trait Field<'a>: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(bytes: &mut &'a [u8]) -> Option<Self>;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Field<'_> for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }
            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self::from_le_bytes(bytes.split_off(..size_of::<Self>())?.try_into().ok()?))
            }
        }
    )*};
}

macro_rules! choices {
    ($type:ty: $($choice:expr),*) => {
        impl Field<'_> for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.push(*self as u8);
            }
            fn take(bytes: &mut &[u8]) -> Option<Self> {
                [$($choice),*].get(usize::from(*bytes.split_off_first()?)).copied()
            }
        }
    };
}

macro_rules! fields {
    ($type:ty: $($field:ident),*) => {
        impl<'a> Field<'a> for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }
            fn take(bytes: &mut &'a [u8]) -> Option<Self> {
                Some(Self { $($field: Field::take(bytes)?),* })
            }
        }
    };
}

numbers!(u32, u64);
choices!(bool: false, true);
choices!(Look: Look::Resolve, Look::Link, Look::List);
choices!(Method: Method::Pages, Method::Folios, Method::Filler);
fields!(Range<u32>: start, end);
fields!(Head<'a>: is_learned, places, inode, executable_size, first_wave);
fields!(Plan<'a>: bytes_in_flight, trusted_until, watch_ms, tolerated_bytes, devices, files, lookups, reads);
fields!(Device<'a>: path, mount, file_system, pages);
fields!(File<'a>: path, size, modified_ns, weight, is_revisited);
fields!(Lookup<'a>: path, kind);
fields!(Read: file, pages, method);

fn put_length(length: usize, out: &mut Vec<u8>) {
    u32::try_from(length).unwrap_or(u32::MAX).put(out);
}

impl<'a> Field<'a> for &'a [u8] {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        out.extend_from_slice(self);
    }
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let length = u32::take(bytes)? as usize;
        bytes.split_off(..length)
    }
}

impl<'a> Field<'a> for Places<'a> {
    fn put(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|place| place.put(out));
    }
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        Some([Field::take(bytes)?, Field::take(bytes)?, Field::take(bytes)?])
    }
}

impl<'a, T: Field<'a>> Field<'a> for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        self.iter().for_each(|item| item.put(out));
    }
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let count = u32::take(bytes)? as usize;
        // No item is shorter than four bytes, so a false count reserves little.
        let mut items = Self::with_capacity(count.min(bytes.len() / 4));
        for _ in 0..count {
            items.push(T::take(bytes)?);
        }
        Some(items)
    }
}

fn checksum(bytes: &[u8]) -> u64 {
    u64::take(&mut &blake3::hash(bytes).as_bytes()[..]).unwrap_or(0)
}

fn is_short(pages: &Range<u32>) -> bool {
    (1..=FOLIO_PAGES as usize).contains(&pages.len())
}

/// What follows the profile's envelope.
pub fn encode(head: &Head<'_>, plan: &Plan<'_>) -> Vec<u8> {
    let mut parts = [Vec::new(), Vec::new()];
    head.put(&mut parts[0]);
    plan.put(&mut parts[1]);
    let mut out = START.to_vec();
    parts.iter().for_each(|part| put_length(part.len(), &mut out));
    parts.iter().for_each(|part| checksum(part).put(&mut out));
    out.extend(parts.concat());
    out
}

impl<'a> Head<'a> {
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|head| head.first_wave.iter().all(|it| is_short(&it.pages)))
    }
}

impl<'a> Plan<'a> {
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let plan = Self::take(&mut bytes)?;
        let fits = |read: &Read| (read.file as usize) < plan.files.len() && is_short(&read.pages);
        let mut blocks = plan.devices.iter().flat_map(|device| &device.pages);
        (plan.reads.iter().all(fits) && blocks.all(is_short)).then_some(plan)
    }
}

/// A profile's file, of which only the head of the plan has been read.
#[derive(Debug)]
pub struct Stored {
    pub file: OwnedFd,
    status: fs::Stat,
    pub head: Vec<u8>,
    plan_at: u64,
    plan_bytes: usize,
    plan_checksum: u64,
}

impl Stored {
    /// `None` unless `path` is a profile with a plan of this version, and of the right length.
    pub fn open(path: &[u8]) -> Option<Self> {
        let status = fs::stat(path).ok()?;
        if !FileType::from_raw_mode(status.st_mode).is_file() {
            return None;
        }
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = fs::open(path, flags, Mode::empty()).ok()?;
        let size = status.st_size.unsigned_abs();
        files::start_reading(&file, 0..size.min(EAGER_BYTES));
        let envelope = files::read_exactly(&file, 0, ENVELOPE_START.len() + 4)?;
        let body_bytes = u32::take(&mut envelope.strip_prefix(ENVELOPE_START)?)?;
        let header_at = ENVELOPE_HEADER_BYTES + u64::from(body_bytes);
        let header = files::read_exactly(&file, header_at, HEADER_BYTES)?;
        let fields = &mut header.strip_prefix(START)?;
        let [head_bytes, plan_bytes] = [u32::take(fields)?, u32::take(fields)?].map(|n| n as usize);
        let [head_checksum, plan_checksum] = [u64::take(fields)?, u64::take(fields)?];
        let head_at = header_at + HEADER_BYTES as u64;
        let plan_at = head_at + head_bytes as u64;
        if plan_at + plan_bytes as u64 != size || head_bytes.max(plan_bytes) > MAX_PART_BYTES {
            return None;
        }
        let head = files::read_exactly(&file, head_at, head_bytes)?;
        let stored = Self { file, status, head, plan_at, plan_bytes, plan_checksum };
        (checksum(&stored.head) == head_checksum).then_some(stored)
    }

    pub fn read_plan(&self) -> Option<Vec<u8>> {
        files::read_exactly(&self.file, self.plan_at, self.plan_bytes)
    }

    /// Whether this is the very file that this user wrote, in the same folder. No other profile may
    /// have a block device opened.
    pub fn is_at_home(&self, head: &Head<'_>, places: Places<'_>) -> bool {
        (self.status.st_ino, places[2]) == (head.inode, head.places[2])
            && self.status.st_uid == rustix::process::geteuid().as_raw()
    }

    /// This can wait until after the replay, for which any bytes are safe.
    pub fn is_intact(&self, plan: &[u8]) -> bool {
        checksum(plan) == self.plan_checksum
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    fn sample() -> Plan<'static> {
        let file = File { path: b"/a", size: 9, modified_ns: 8, weight: 7, is_revisited: true };
        Plan {
            files: vec![file],
            lookups: vec![Lookup { path: b"/\xff\n", kind: Look::List }],
            reads: vec![Read { file: 0, pages: 3..5, method: Method::Filler }],
            ..Plan::default()
        }
    }

    fn encoded(plan: &Plan<'_>) -> Vec<u8> {
        let mut bytes = Vec::new();
        plan.put(&mut bytes);
        bytes
    }

    #[test]
    fn a_plan_round_trips_and_no_part_of_one_is_accepted() {
        let bytes = encoded(&sample());
        assert_eq!(Plan::decode(&bytes), Some(sample()));
        assert!((0..bytes.len()).all(|length| Plan::decode(&bytes[..length]).is_none()));
    }

    #[test]
    fn reads_must_be_short_and_of_listed_files() {
        for (file, pages) in [(1, 0..1), (0, 0..513), (0, 4..4)] {
            let reads = vec![Read { file, pages, method: Method::Pages }];
            assert_eq!(Plan::decode(&encoded(&Plan { reads, ..sample() })), None);
        }
    }
}
