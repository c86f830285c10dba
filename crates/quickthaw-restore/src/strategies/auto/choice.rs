//! What `auto` decides once for a snapshot and its disk, and how it explains that.

use std::path::PathBuf;
use std::time::Duration;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::Shape;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::tuning::{
    PACK_ALWAYS_FROM_BYTES, PACK_MIN_SAVING, PACK_SLOW_DISK_US, PACK_SPACE_ONE_IN,
};
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;
use quickthaw_vm::costs::Costs;
use serde::{Deserialize, Serialize};

use super::placement::{ranges_to_pack, scattered_pages};
use crate::error::Result;
use crate::measurements::{device_id, is_same_device};
use crate::observed::Observed;
use crate::packed::Packed;
use crate::snapshot::Snapshot;

const FILE: &str = "auto.choice";
const COSTS_FILE: &str = "auto.costs";

/// No device has this number.
const NO_DEVICE: u64 = u64::MAX;

pub(super) fn packed_path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.set")
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Choice {
    /// A snapshot that has moved to another device or host is looked at again.
    device: u64,
    pub disk: Disk,
    /// False if the disk refused direct reads, so that its figures are assumed.
    pub measured: bool,
    pub packed: bool,
    /// The estimated time to read the scattered pages either way.
    time_in_place: Duration,
    time_packed: Duration,
}

impl Format for Choice {
    const NAME: &'static str = "strategy choice";
    const MAGIC: [u8; 8] = *b"QTCHOICE";
    const VERSION: u32 = 1;

    fn validate(&self) -> std::result::Result<(), String> {
        self.disk.validate()
    }
}

impl Choice {
    /// The stored choice, if it was made on this host, for the device that the snapshot is on now.
    /// Where there is none, [`Self::make`] or [`crate::Strategy::prepare`] is due.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let choice = Self::load(&snapshot.derived.join(FILE)).or_log("load auto's choice")?;
        let memory = &snapshot.files.memory;
        if !is_same_device(choice.device, memory).or_log("find the snapshot's device")? {
            tracing::debug!("ignoring auto's choice, which was made on another device or host");
            return None;
        }
        Some(choice)
    }

    /// Decides for `profile`. The snapshot gets a copy of this host's measurements, so that a restore
    /// needs only the snapshot's own folder.
    pub fn decide(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let Snapshot { files, derived, measurements, .. } = snapshot;
        let stored = Self::of(snapshot);
        if has_moved(snapshot) {
            std::fs::remove_file(derived.join(COSTS_FILE)).or_log("drop another host's costs");
        }
        if stored.is_none() {
            // A choice that cannot be stored might be measured for at every restore. So first
            // store one that no restore accepts.
            Self::for_disk(snapshot, profile, NO_DEVICE, None).store(snapshot)?;
        }
        let measured = match stored {
            Some(stored) if stored.measured => {
                Some(stored.corrected(snapshot).unwrap_or(stored.disk))
            }
            _ => measurements.disk(&files.memory).or_log("measure the disk"),
        };
        let mut choice = Self::for_disk(snapshot, profile, device_id(&files.memory)?, measured);
        if snapshot.uses_kvm
            && stored_costs(snapshot).is_none()
            && let Some(costs) = measurements.costs(&files.memory, derived).or_log("measure KVM")
        {
            costs.save(&derived.join(COSTS_FILE))?;
        }
        // Under KVM, small pages in place would keep huge folios from forming.
        choice.packed |= stored_costs(snapshot).is_some();
        Ok(choice)
    }

    /// The disk's figures, if the snapshot's restores have shown that these ones are wrong.
    pub(super) fn corrected(&self, snapshot: &Snapshot) -> Option<Disk> {
        Observed::of(snapshot, self.disk).correction()
    }

    /// Decides for a disk whose figures are known, without measuring anything.
    pub fn assume(snapshot: &Snapshot, profile: &Profile, disk: Disk) -> Result<Self> {
        let device = device_id(&snapshot.files.memory)?;
        let mut choice = Self::for_disk(snapshot, profile, device, Some(disk));
        choice.packed |= stored_costs(snapshot).is_some();
        Ok(choice)
    }

    fn for_disk(
        snapshot: &Snapshot,
        profile: &Profile,
        device: u64,
        measured: Option<Disk>,
    ) -> Self {
        let disk = measured.unwrap_or(Disk::ASSUMED);
        let nonzero = &snapshot.memory_seal.nonzero;
        let wanted = scattered_pages(nonzero, profile);
        // A hole in the memory file ends a request, just as a gap in the plan does.
        let scattered = wanted.bridged(Shape::for_disk(&disk).bridge).intersection(nonzero);
        let time_in_place = disk.time_to_read(scattered.ranges().len(), scattered.bytes());
        let packed_bytes =
            ranges_to_pack(nonzero, profile, &disk).iter().map(|range| range.bytes()).sum();
        let time_packed = disk.time_to_read(1, packed_bytes);
        let has_room = packed_bytes <= nonzero.bytes() / PACK_SPACE_ONE_IN
            || disk.latency_us >= PACK_SLOW_DISK_US;
        let packed = has_room && time_in_place > time_packed + PACK_MIN_SAVING
            || wanted.bytes() >= PACK_ALWAYS_FROM_BYTES;
        Self { device, disk, measured: measured.is_some(), packed, time_in_place, time_packed }
    }

    pub fn store(&self, snapshot: &Snapshot) -> Result<()> {
        Ok(self.save(&snapshot.derived.join(FILE))?)
    }

    pub fn has_packed_copy(snapshot: &Snapshot) -> bool {
        Packed::open(snapshot, &packed_path(snapshot)).is_ok()
    }

    /// The decisions that follow from the disk, each with its reason.
    pub(super) fn reasons(&self, is_weighed: bool) -> Vec<String> {
        let shape = Shape::for_disk(&self.disk);
        let pace = Pace::for_disk(&self.disk);
        let kib = |pages: u64| pages * PAGE_SIZE / 1024;
        let how = if self.measured { "measured" } else { "assumed" };
        let disk = format!("the disk was {how} at {}", self.disk);
        if is_weighed {
            return vec![disk];
        }
        vec![
            disk,
            format!(
                "scattered pages are read {}: about {:.0?} in place, and {:.0?} packed",
                if self.packed { "from a packed copy" } else { "in place" },
                self.time_in_place,
                self.time_packed,
            ),
            format!(
                "a copy must save {PACK_MIN_SAVING:?} and add at most 1/{PACK_SPACE_ONE_IN} to the snapshot, unless reads take {PACK_SLOW_DISK_US} us or {} MB are scattered",
                PACK_ALWAYS_FROM_BYTES / 1_000_000,
            ),
            format!(
                "requests are up to {} KiB and read through gaps of {} KiB, which cost less than another request",
                kib(shape.max_request),
                kib(shape.bridge),
            ),
            format!(
                "{} KiB are in flight at most, so that the guest's own faults wait little",
                pace.in_flight >> 10
            ),
        ]
    }
}

/// What faults were measured to cost on this host, if the guest runs under KVM.
pub(super) fn costs_of(snapshot: &Snapshot) -> Option<Costs> {
    stored_costs(snapshot).filter(|_| !has_moved(snapshot))
}

fn stored_costs(snapshot: &Snapshot) -> Option<Costs> {
    let path = snapshot.derived.join(COSTS_FILE);
    snapshot.uses_kvm.then(|| Costs::load(&path).or_log("load the costs of faults")).flatten()
}

fn has_moved(snapshot: &Snapshot) -> bool {
    snapshot.derived.join(FILE).exists() && Choice::of(snapshot).is_none()
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/choice", Choice::load(&path("v1/choice")));
    }
}
