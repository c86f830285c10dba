//! The default restore of a snapshot, worked out when it was recorded.

use std::path::{Path, PathBuf};

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::modified_ns;
use quickthaw_prefetch::pages::{MAX_PAGE, PAGES_PER_HUGE};
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use super::choice::packed_path;
use super::classify::MemoryMap;
use crate::error::Result;
use crate::measurements::{device_id, is_same_device};
use crate::record::Recording;
use crate::snapshot::Snapshot;

#[derive(Debug, Serialize, Deserialize)]
pub struct Prepared {
    basis: Basis,
    pub disk: Disk,
    pub is_packed: bool,
    pub alone: MemoryMap,
    /// For when clones are many, if that makes a difference.
    pub sharing: Option<MemoryMap>,
}

/// What the maps were made from. Each of the files is replaced whole when it changes.
#[derive(Debug, Serialize, Deserialize)]
struct Basis {
    memory: blake3::Hash,
    device: u64,
    /// The sizes and times of the profile and of the packed copy.
    files: [Option<(u64, i128)>; 2],
}

impl Basis {
    fn of(snapshot: &Snapshot) -> std::io::Result<Self> {
        let stamp = |path: &Path| path.metadata().map(|m| (m.len(), modified_ns(&m))).ok();
        Ok(Self {
            memory: snapshot.memory_seal.digest,
            device: device_id(&snapshot.files.memory)?,
            files: [stamp(&snapshot.profile_path(Recording::Exact)), stamp(&packed_path(snapshot))],
        })
    }

    fn is_current(&self, snapshot: &Snapshot) -> std::io::Result<bool> {
        let now = Self::of(snapshot)?;
        Ok((self.memory, self.files) == (now.memory, now.files)
            && is_same_device(self.device, &snapshot.files.memory)?)
    }
}

pub fn path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.plan")
}

impl Prepared {
    pub fn new(
        snapshot: &Snapshot,
        disk: Disk,
        is_packed: bool,
        alone: MemoryMap,
        sharing: Option<MemoryMap>,
    ) -> Result<Self> {
        Ok(Self { basis: Basis::of(snapshot)?, disk, is_packed, alone, sharing })
    }

    /// The stored one, unless anything that it was made from has changed.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let prepared = Self::load(&path(snapshot)).or_log("load the prepared plan")?;
        if !prepared.basis.is_current(snapshot).or_log("check the prepared plan")? {
            tracing::debug!("planning anew, because the prepared plan is out of date");
            return None;
        }
        Some(prepared)
    }

    pub fn store(&self, snapshot: &Snapshot) -> Result<()> {
        Ok(self.save(&path(snapshot))?)
    }
}

impl Format for Prepared {
    const NAME: &'static str = "prepared plan";
    const MAGIC: [u8; 8] = *b"QTPLANNE";
    const VERSION: u32 = 1;

    fn validate(&self) -> std::result::Result<(), String> {
        self.disk.validate()?;
        let is_range = |range: PageRange| !range.is_empty() && range.end <= MAX_PAGE;
        let is_chunk = |&chunk: &PageRange| {
            is_range(chunk) && PageRange::single(chunk.start).widened(PAGES_PER_HUGE) == chunk
        };
        let is_sane = |map: &MemoryMap| {
            let requests = map.plan.requests.iter();
            let allocated = map.faults.iter().flat_map(|faults| &faults.allocated);
            let filled = &map.private_huge;
            requests.map(|request| request.pages).chain(allocated.copied()).all(is_range)
                && filled.iter().all(is_chunk)
                && PageSet::from(filled.clone()).pages() == filled.len() as u64 * PAGES_PER_HUGE
        };
        let maps_are_sane = [&self.alone].into_iter().chain(&self.sharing).all(is_sane);
        if maps_are_sane { Ok(()) } else { Err("a range is misplaced".into()) }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/plan", Prepared::load(&path("v1/plan")));
    }
}
