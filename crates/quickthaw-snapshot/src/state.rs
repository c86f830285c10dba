//! The little that can be told about a Firecracker snapshot without Firecracker's own types.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_sys::{Hint, Hinted, open_direct, path_of};

const X86_MAGIC: u64 = 0x0710_1984_8664_0000;

/// Firecracker's own limit.
const MAX_BYTES: u64 = 10_000_000;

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

#[derive(Debug)]
pub struct State {
    pub digest: blake3::Hash,
    /// Unknown for other formats than that of Firecracker 1.16.
    memory_bytes: Option<u64>,
}

impl State {
    pub fn read(file: &File) -> Result<Self, BadFile> {
        let mut bytes = Vec::new();
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        // Releases that encode with bitcode put one byte in front of each number.
        let after_magic = |skip| bytes.get(skip..)?.strip_prefix(&X86_MAGIC.to_le_bytes()[..]);
        let header = after_magic(1).or(after_magic(0)).ok_or(BadFile::NotState)?;
        // The checksum of data followed by its checksum is zero.
        if bytes.len() as u64 > MAX_BYTES || crc64::crc64(0, &bytes) != 0 {
            return Err(BadFile::Checksum);
        }
        Ok(Self { digest: blake3::hash(&bytes), memory_bytes: memory_bytes(header) })
    }

    pub fn check_memory(&self, memory: &File) -> Result<(), BadFile> {
        let size = memory.metadata()?.len();
        match self.memory_bytes {
            Some(expected) if size < expected => Err(BadFile::TooSmall { size, expected }),
            Some(expected) if size > expected => Err(BadFile::TooLarge { size, expected }),
            None if size == 0 || size % (1 << 20) != 0 => Err(BadFile::Truncated { size }),
            _ => Ok(()),
        }
    }
}

/// The format's version comes first, as text, and then the memory size in MiB.
fn memory_bytes(header: &[u8]) -> Option<u64> {
    let (&length, rest) = header.split_first()?;
    let (version, rest) = rest.split_at_checked(length.into())?;
    let (packing, rest) = rest.split_first().filter(|_| version.starts_with(b"10."))?;
    let width = [(0, 8), (2, 4), (4, 2), (6, 1)].into_iter().find(|(code, _)| code == packing)?.1;
    let mebibytes =
        rest.get(..width)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
    mebibytes.checked_mul(1 << 20)
}

/// Firecracker writes ACPI's root pointer once, before the boot. A full snapshot has it, and a diff
/// has a hole there.
pub fn check_is_full(memory: &File) -> Result<(), BadFile> {
    const ROOT_POINTER: u64 = 0xe_0000;
    let mut page = AlignedBuffer::new(1);
    // One page in the cache would keep a huge folio from forming around it.
    let direct =
        open_direct(&path_of(memory)).and_then(|file| file.read_exact_at(&mut page, ROOT_POINTER));
    direct.or_else(|_| memory.read_exact_at(&mut page, ROOT_POINTER))?;
    match &page[..8] {
        b"RSD PTR " => Ok(()),
        _ => Err(BadFile::Diff),
    }
}
