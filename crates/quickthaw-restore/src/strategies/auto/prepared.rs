//! The default restore of a snapshot, worked out when it was recorded.

use std::path::{Path, PathBuf};

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::modified_ns;
use quickthaw_prefetch::pages::{MAX_PAGE, PAGES_PER_HUGE};
use quickthaw_prefetch::plan::Plan;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::{self, Format};
use serde::{Deserialize, Serialize};

use super::choice::packed_path;
use super::classify::MemoryMap;
use crate::error::Result;
use crate::measurements::{device_id, is_same_device};
use crate::observed::Observed;
use crate::record::Recording;
use crate::snapshot::Snapshot;

#[derive(Debug, Serialize, Deserialize)]
pub struct Prepared {
    /// Version 1 took no account of what a miss and a byte cost on a slow disk.
    #[serde(skip)]
    pub is_version_1: bool,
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
        Ok(Self {
            is_version_1: false,
            basis: Basis::of(snapshot)?,
            disk,
            is_packed,
            alone,
            sharing,
        })
    }

    /// The stored one, unless anything that it was made from has changed.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let prepared = Self::open(&path(snapshot)).or_log("load the prepared plan")?;
        if !prepared.basis.is_current(snapshot).or_log("check the prepared plan")? {
            tracing::debug!("planning anew, because the prepared plan is out of date");
            return None;
        }
        Some(prepared)
    }

    /// Whether it is worth making anew, although it still works.
    pub fn is_outdated(&self, snapshot: &Snapshot) -> bool {
        self.is_version_1 && !self.disk.has_cheap_folios()
            || Observed::of(snapshot, self.disk).correction().is_some()
    }

    fn open(path: &Path) -> std::result::Result<Self, envelope::Error> {
        let Stored(mut this, [alone, sharing]) = match Stored::load(path) {
            Err(envelope::Error::Version { found: 1, .. }) => {
                return Ok(Self { is_version_1: true, ..Self::load(path)? });
            }
            stored => stored?,
        };
        this.alone.second_tier = alone;
        this.sharing.iter_mut().for_each(|map| map.second_tier = sharing.clone());
        Ok(this)
    }

    pub fn store(self, snapshot: &Snapshot) -> Result<()> {
        let sharing = self.sharing.as_ref().map(|map| map.second_tier.clone());
        let second_tiers = [self.alone.second_tier.clone(), sharing.unwrap_or_default()];
        Ok(Stored(self, second_tiers).save(&path(snapshot))?)
    }
}

/// Version 2 adds the second tier of each map, which version 1 had at the end of its plan.
#[derive(Debug, Serialize, Deserialize)]
struct Stored(Prepared, [Plan; 2]);

impl Format for Stored {
    const NAME: &'static str = Prepared::NAME;
    const MAGIC: [u8; 8] = Prepared::MAGIC;
    const VERSION: u32 = 2;

    fn validate(&self) -> std::result::Result<(), String> {
        self.0.validate()?;
        let mut requests = self.1.iter().flat_map(|plan| &plan.requests);
        if requests.all(|it| is_range(it.pages)) {
            Ok(())
        } else {
            Err("a range is misplaced".into())
        }
    }
}

fn is_range(range: PageRange) -> bool {
    !range.is_empty() && range.end <= MAX_PAGE
}

impl Format for Prepared {
    const NAME: &'static str = "prepared plan";
    const MAGIC: [u8; 8] = *b"QTPLANNE";
    const VERSION: u32 = 1;

    fn validate(&self) -> std::result::Result<(), String> {
        self.disk.validate()?;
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
    fn both_versions_open() {
        assert!(assert_whole("v1/plan", Prepared::open(&path("v1/plan"))).is_version_1);
        assert_whole("v2/plan", Stored::load(&path("v2/plan")));
        assert_eq!(Prepared::open(&path("v2/plan")).unwrap().alone.second_tier.bytes(), 8192);
    }
}
