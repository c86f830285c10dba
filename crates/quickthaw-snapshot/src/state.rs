//! The little that can be told about a Firecracker snapshot without Firecracker's own types.

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_sys::{Hint, Hinted, open_direct, path_of};

const X86_MAGIC: u64 = 0x0710_1984_8664_0000;

/// Firecracker's own limit.
const MAX_BYTES: u64 = 10_000_000;

/// The formats of Firecracker 1.13 to 1.17.
const KNOWN_FORMATS: RangeInclusive<u32> = 8..=12;

/// The least memory that can be hot-plugged.
const HOTPLUG_SLOT_BYTES: u64 = 128 << 20;

/// Where Firecracker puts ACPI's root pointer.
pub const ROOT_POINTER: u64 = 0xe_0000;

/// What is wrong with a state file or a memory file.
#[derive(Debug, thiserror::Error)]
pub enum BadFile {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a Firecracker state file for x86-64")]
    NotState,
    #[error("it is truncated or damaged: its checksum does not match")]
    Checksum,
    #[error(
        "it is truncated, or of another VM: it has {size} bytes, and the state file describes {expected}"
    )]
    TooSmall { size: u64, expected: u64 },
    #[error("it is of another VM: it has {size} bytes, and the state file describes {expected}")]
    TooLarge { size: u64, expected: u64 },
    #[error("it is truncated: it has {size} bytes")]
    Truncated { size: u64 },
    #[error("it lacks the guest's boot tables, so it is a diff snapshot or no memory file at all")]
    Diff,
}

impl Hinted for BadFile {
    fn hint(&self) -> Option<Hint> {
        let rebase =
            "merge a diff into its base with Firecracker's `snapshot-editor edit-memory rebase`";
        matches!(self, Self::Diff).then(|| Hint::new(rebase))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct State {
    pub digest: blake3::Hash,
    /// The major version of its format.
    pub format: Option<u32>,
    memory_bytes: Option<u64>,
}

impl State {
    pub fn read(file: &File) -> Result<Self, BadFile> {
        let mut bytes = Vec::new();
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        Self::parse(&bytes)
    }

    fn parse(bytes: &[u8]) -> Result<Self, BadFile> {
        // Releases that encode with bitcode put one byte in front of each number.
        let after_magic = |skip| bytes.get(skip..)?.strip_prefix(&X86_MAGIC.to_le_bytes()[..]);
        let header = match (after_magic(1), after_magic(0)) {
            (Some(rest), _) => bitcode_header(rest),
            (None, Some(rest)) => bincode_header(rest),
            (None, None) => return Err(BadFile::NotState),
        };
        // The checksum of data followed by its checksum is zero.
        if bytes.len() as u64 > MAX_BYTES || crc64::crc64(0, bytes) != 0 {
            return Err(BadFile::Checksum);
        }
        let (version, mebibytes) = header.unwrap_or_default();
        let format = str::from_utf8(version).ok().and_then(|v| v.split('.').next()?.parse().ok());
        let mut state = Self { digest: blake3::hash(bytes), format, memory_bytes: None };
        state.memory_bytes =
            mebibytes.filter(|_| state.is_known()).and_then(|n| n.checked_mul(1 << 20));
        Ok(state)
    }

    fn is_known(&self) -> bool {
        self.format.is_some_and(|format| KNOWN_FORMATS.contains(&format))
    }

    /// Another release is safe to try: nothing is done unless it maps its memory as the known ones do.
    pub fn warn_if_unknown(&self) {
        if !self.is_known() {
            let format = self
                .format
                .map_or("an unknown".into(), |format| format!("version {format} of the"));
            tracing::warn!(
                "trying {format} state format; those of Firecracker 1.13 to 1.17 are known"
            );
        }
    }

    pub fn check_memory(&self, memory: &File) -> Result<(), BadFile> {
        let size = memory.metadata()?.len();
        // The size in the state file leaves virtio-mem's region out, and the memory file holds that too.
        let may_be_plugged = |expected: u64| size - expected >= HOTPLUG_SLOT_BYTES;
        match self.memory_bytes {
            Some(expected) if size < expected => Err(BadFile::TooSmall { size, expected }),
            Some(expected) if size > expected && !may_be_plugged(expected) => {
                Err(BadFile::TooLarge { size, expected })
            }
            _ if size == 0 || size % (1 << 20) != 0 => Err(BadFile::Truncated { size }),
            _ => Ok(()),
        }
    }
}

/// The format's version, as text, and then the memory size in MiB. This is from 1.15 on.
fn bitcode_header(bytes: &[u8]) -> Option<(&[u8], Option<u64>)> {
    let (&length, rest) = bytes.split_first()?;
    let (version, rest) = rest.split_at_checked(length.into())?;
    let mebibytes = rest.split_first().and_then(|(packing, rest)| {
        let width =
            [(0, 8), (2, 4), (4, 2), (6, 1)].into_iter().find(|(code, _)| code == packing)?.1;
        Some(rest.get(..width)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    });
    Some((version, mebibytes))
}

/// The same up to 1.14, where each number has eight bytes.
fn bincode_header(bytes: &[u8]) -> Option<(&[u8], Option<u64>)> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (version, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
    Some((version, rest.first_chunk().copied().map(u64::from_le_bytes)))
}

/// Firecracker writes ACPI's root pointer once, before the boot. A full snapshot has it, and a diff
/// has a hole there.
pub fn check_is_full(memory: &File) -> Result<(), BadFile> {
    match &read_page(memory, ROOT_POINTER)?[..8] {
        b"RSD PTR " => Ok(()),
        _ => Err(BadFile::Diff),
    }
}

/// Bypasses the page cache, where one page would keep a huge folio from forming around it.
pub fn read_page(memory: &File, offset: u64) -> io::Result<AlignedBuffer> {
    let mut page = AlignedBuffer::new(1);
    let direct =
        open_direct(&path_of(memory)).and_then(|file| file.read_exact_at(&mut page, offset));
    direct.or_else(|_| memory.read_exact_at(&mut page, offset)).map(|()| page)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(parts: &[&[u8]]) -> (Option<u32>, Option<u64>) {
        let mut bytes = parts.concat();
        bytes.extend(crc64::crc64(0, &bytes).to_le_bytes());
        let state = State::parse(&bytes).unwrap();
        (state.format, state.memory_bytes)
    }

    #[test]
    fn the_memory_size_is_read_from_known_formats_alone() {
        let magic = &X86_MAGIC.to_le_bytes();
        let bincode =
            |version| parse(&[magic, &5u64.to_le_bytes(), version, &512u64.to_le_bytes()]);
        assert_eq!(bincode(b"8.0.0"), (Some(8), Some(512 << 20)));
        assert_eq!(bincode(b"4.0.0"), (Some(4), None));
        let bitcode = |version| parse(&[&[0], magic, &[6], version, &[4, 0, 2]]);
        assert_eq!(bitcode(b"12.0.0"), (Some(12), Some(512 << 20)));
        assert_eq!(bitcode(b"13.0.0"), (Some(13), None));
        assert_eq!(parse(&[magic, &[0xff; 8]]), (None, None));
    }
}
