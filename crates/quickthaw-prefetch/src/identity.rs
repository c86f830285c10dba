//! Telling whether a file is still the one that was recorded or stored.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::{PAGE_SIZE, PageRange, PageSet, sparse, to_usize};

/// A cheap identity that survives copying. It is good enough for hints, not for contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub size: u64,
    pub modified_ns: i128,
    fingerprint: [u8; 8],
}

impl Identity {
    const SAMPLES: u64 = 16;

    /// Identifies `file` by its size, its time, and a sample of the pages in `used`.
    pub fn read(file: &File, used: &PageSet) -> io::Result<Self> {
        let Stamp { size, modified_ns, .. } = Stamp::read(file)?;
        let mut hasher = blake3::Hasher::new();
        let mut buffer = [0; to_usize(PAGE_SIZE)];
        let stride = to_usize(used.pages().div_ceil(Self::SAMPLES).max(1));
        for page in used.iter().flat_map(|range| range.start..range.end).step_by(stride) {
            let length = file.read_at(&mut buffer, page * PAGE_SIZE)?;
            hasher.update(&buffer[..length]);
        }
        let hash = hasher.finalize();
        Ok(Self { size, modified_ns, fingerprint: std::array::from_fn(|i| hash.as_bytes()[i]) })
    }

    /// Reads the sample only when the time differs, as it does after a copy.
    pub fn matches(&self, file: &File, used: impl FnOnce() -> PageSet) -> io::Result<bool> {
        let now = Stamp::read(file)?;
        Ok(now.size == self.size
            && (now.modified_ns == self.modified_ns
                || Self::read(file, &used())?.fingerprint == self.fingerprint))
    }
}

/// Metadata that changes when a file is written or replaced, but not when it is linked or moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub modified_ns: i128,
    created_ns: u128,
    inode: u64,
}

impl Stamp {
    pub fn read(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let created = metadata.created().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        Ok(Self {
            size: metadata.len(),
            modified_ns: modified_ns(&metadata),
            created_ns: created.unwrap_or_default().as_nanos(),
            inode: metadata.ino(),
        })
    }

    /// Whether it was read from that inode, which may have been written since.
    pub fn is_of(&self, file: &Metadata) -> bool {
        self.inode == file.ino()
    }
}

/// Since 1970.
pub fn modified_ns(metadata: &Metadata) -> i128 {
    i128::from(metadata.mtime()) * 1_000_000_000 + i128::from(metadata.mtime_nsec())
}

#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("it has {found} bytes, and should have {expected}")]
    Size { found: u64, expected: u64 },
    #[error("its contents do not match their checksum")]
    Contents,
    #[error(transparent)]
    Unreadable(#[from] io::Error),
}

/// The exact contents of a file, and a stamp that lets most checks skip reading them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub stamp: Stamp,
    /// The same for a dense and a sparse copy.
    pub digest: blake3::Hash,
    pub nonzero: PageSet,
}

#[derive(Debug)]
pub struct SealedFile {
    pub name: String,
    pub file: File,
    pub seal: Seal,
}

impl Seal {
    /// Reads the whole file.
    pub fn read(file: &File) -> io::Result<Self> {
        let stamp = Stamp::read(file)?;
        let mut hasher = blake3::Hasher::new();
        let mut nonzero = PageSet::default();
        sparse::for_each_nonzero(file, |pages, bytes| {
            hasher.update(bytes);
            nonzero.insert(pages);
            Ok(())
        })?;
        for range in nonzero.iter() {
            hasher.update(&range.start.to_le_bytes()).update(&range.end.to_le_bytes());
        }
        hasher.update(&stamp.size.to_le_bytes());
        if Stamp::read(file)? != stamp {
            return Err(io::Error::other("the file changed while it was being read"));
        }
        Ok(Self { stamp, digest: hasher.finalize(), nonzero })
    }

    /// For a file that has not been read: any page may hold data, and the digest is a placeholder.
    pub fn unread(stamp: Stamp) -> Self {
        Self { stamp, digest: [0; 32].into(), nonzero: PageRange::covering(0, stamp.size).into() }
    }

    /// False for [`Self::unread`], whose digest proves nothing.
    pub fn is_read(&self) -> bool {
        self.digest != [0; 32]
    }

    pub fn all_pages(&self) -> PageRange {
        PageRange::covering(0, self.stamp.size)
    }

    /// Checks `file`, by its stamp if that is unchanged. Returns whether the stamp was renewed.
    pub fn check(&mut self, file: &File) -> Result<bool, Damage> {
        let changed = Stamp::read(file)? != self.stamp;
        if changed {
            self.verify(file)?;
        }
        Ok(changed)
    }

    /// Checks every byte of `file`, and renews the stamp.
    pub fn verify(&mut self, file: &File) -> Result<(), Damage> {
        let size = file.metadata()?.len();
        if size != self.stamp.size {
            return Err(Damage::Size { found: size, expected: self.stamp.size });
        }
        let now = Self::read(file)?;
        if now.digest != self.digest {
            return Err(Damage::Contents);
        }
        *self = now;
        Ok(())
    }
}
