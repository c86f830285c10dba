//! The memory file's hash and zero pages, and the proof that the file has not changed since.
//!
//! The packed copy and the zero regions stand in for the memory file, so they need that proof. Size,
//! inode and mtime are not enough, because `utimensat` can put an mtime back. It cannot put the ctime
//! back. So a digest's file has the memory file's ctime as its own mtime, and a later ctime voids it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::sparse;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, PrivateDir, open_direct, path_of, replace_file};
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use super::history::StoredPath;
use super::location::dir_beside;
use crate::error::During;
use crate::{ErrorKind, Result, Snapshot, Step};

pub const FILE: &str = "survey";

/// Identical copies of a memory file share one packed copy. Each has a digest in one of these slots.
const COPY_SLOTS: u64 = 61;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Digest {
    state_path: StoredPath,
    state: blake3::Hash,
    pub memory: Seal,
    /// It was dense once, so it is a full snapshot, and its holes mean nothing but zeros.
    pub was_dense: bool,
}

impl Format for Digest {
    const NAME: &'static str = "digest";
    const MAGIC: [u8; 8] = *b"QTSURVEY";
    const VERSION: u32 = 1;
}

/// The ctime.
pub fn changed_at(memory: &Metadata) -> SystemTime {
    UNIX_EPOCH
        + Duration::from_secs(memory.ctime().unsigned_abs())
        + Duration::from_nanos(memory.ctime_nsec().unsigned_abs())
}

/// `link` and `chown` advance the ctime too, and a jailer's orchestrator calls those for each VM. It can
/// vouch for such a file by taking every permission to write away.
pub fn is_vouched_for(memory: &Metadata) -> bool {
    memory.nlink() > 1 && memory.permissions().readonly()
}

fn slot_of(memory: &Metadata) -> String {
    format!("{FILE}-{}", memory.ino() % COPY_SLOTS)
}

impl Snapshot {
    /// Opens a snapshot that has been recorded by hand, by its memory file alone.
    pub(crate) fn open_by_memory(memory: &Path) -> Result<Self> {
        let file = PrivateDir::at(dir_beside(memory)).open(FILE, OFlags::RDONLY);
        let Some(digest) = file.ok().and_then(|file| Digest::decode(file).ok()) else {
            let lack = "has no profile, and no state file for x86-64 was seen with it";
            let message = format!("{} {lack}", memory.display());
            return Err(Step::Open.error(ErrorKind::NoProfile, message));
        };
        Self::open(digest.state_path.get(), memory)
    }

    fn digest_in(&self, name: &str) -> Option<(Digest, File)> {
        let file = self.dir.open(name, OFlags::RDONLY).or_log("open a digest")?;
        let digest = Digest::decode(&file).or_log("load a digest")?;
        (digest.state == self.state.digest).then_some((digest, file))
    }

    /// The stored digest, if the memory file has not changed since.
    pub(crate) fn current_digest(&self) -> Option<Digest> {
        let (stamp, memory) = (self.stamp().ok()?, self.files.memory.metadata().ok()?);
        [FILE.into(), slot_of(&memory)].iter().find_map(|name: &String| {
            let (digest, file) = self.digest_in(name)?;
            let vouches_until = file.metadata().ok()?.modified().ok()?;
            let is_unchanged = changed_at(&memory) <= vouches_until || is_vouched_for(&memory);
            (digest.memory.stamp == stamp && is_unchanged).then_some(digest)
        })
    }

    /// Direct reads push nothing out of the page cache.
    pub(crate) fn read_seal(&self) -> Result<Seal> {
        let direct = open_direct(&path_of(&self.files.memory)).and_then(|file| Seal::read(&file));
        let direct = direct.or_log("bypass the page cache");
        direct.map_or_else(|| Seal::read(&self.files.memory), Ok).during(Step::Open)
    }

    /// Reads the whole memory file, unless its digest is current. The caller has locked the folder.
    pub(crate) fn update_digest(&self) -> Result<Digest> {
        if let Some(digest) = self.current_digest() {
            return Ok(digest);
        }
        // Taken first, so that a write during the reading voids the digest.
        let metadata = self.files.memory.metadata().during(Step::Open)?;
        let memory = self.read_seal()?;
        let same = self.digest_in(FILE).filter(|(first, _)| first.memory.digest == memory.digest);
        let was_dense = same.as_ref().is_some_and(|(first, _)| first.was_dense)
            || sparse::allocated(&self.files.memory).during(Step::Open)?
                == memory.all_pages().into();
        let is_copy = same.is_some_and(|(first, _)| !first.memory.stamp.is_of(&metadata));
        let name = if is_copy { slot_of(&metadata) } else { FILE.into() };
        let state_path = StoredPath::new(&self.state_path);
        let digest = Digest { state_path, state: self.state.digest, memory, was_dense };
        let write = |file: &mut File| {
            io::Write::write_all(file, &digest.encode()?)?;
            file.set_modified(changed_at(&metadata))
        };
        self.dir.path().and_then(|dir| replace_file(&dir.join(name), write)).during(Step::Store)?;
        Ok(digest)
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/survey", Digest::load(&path("v1/survey")));
    }
}
