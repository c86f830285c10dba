//! What `auto` decides once for a snapshot and its disk, and how it explains that.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::{Method, Shape};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::tuning::{
    PACK_ALWAYS_FROM_BYTES, PACK_MIN_SAVING, PACK_SLOW_DISK_US, PACK_SPACE_ONE_IN,
};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::path_of;
use quickthaw_vm::inject;
use serde::{Deserialize, Serialize};

use super::auto::{Auto, packed_path};
use super::placement::{ranges_to_pack, scattered_pages};
use super::{Definition, ensure_packed, open_packed};
use crate::recipe::Recipe;
use crate::settings::Settings;
use crate::{Result, Snapshot};

const FILE: &str = "auto.choice";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Choice {
    /// A snapshot that has moved to another device is looked at again.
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
    /// The stored choice, if it was made on the device that the snapshot is on now.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let device = snapshot.files.memory.metadata().ok()?.dev();
        Self::load(&snapshot.derived.join(FILE)).ok().filter(|choice| choice.device == device)
    }

    /// Measures the disk, decides, and stores the decision with any packed copy that it needs.
    pub fn make(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let choice = Self::measure(snapshot, profile)?;
        if choice.packed {
            choice.pack(snapshot, profile)?;
        }
        choice.store(snapshot)?;
        Ok(choice)
    }

    pub(super) fn pack(&self, snapshot: &Snapshot, profile: &Profile) -> Result<()> {
        let ranges = ranges_to_pack(&snapshot.memory_seal.nonzero, profile, &self.disk);
        ensure_packed(snapshot, &packed_path(snapshot), ranges)
    }

    pub fn measure(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let measured = Disk::measure(&path_of(&snapshot.files.memory)).ok();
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
        let device = snapshot.files.memory.metadata()?.dev();
        Ok(Self { device, disk, measured: measured.is_some(), packed, time_in_place, time_packed })
    }

    pub fn store(&self, snapshot: &Snapshot) -> Result<()> {
        Ok(self.save(&snapshot.derived.join(FILE))?)
    }

    pub fn has_packed_copy(snapshot: &Snapshot) -> bool {
        open_packed(snapshot, &packed_path(snapshot)).is_ok()
    }

    /// The decisions, each with its reason.
    pub fn explain(&self, snapshot: &Snapshot) -> Vec<String> {
        let (shape, pace) = (Shape::for_disk(&self.disk), Pace::for_disk(&self.disk));
        let kib = |pages: u64| pages * PAGE_SIZE / 1024;
        let mut lines = vec![
            format!(
                "the disk was {} at {}",
                if self.measured { "measured" } else { "assumed" },
                self.disk
            ),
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
        ];
        if let Ok(Recipe { load: Some(load), .. }) = Auto.recipe(snapshot, &Settings::default()) {
            let huge = load
                .plan
                .requests
                .iter()
                .filter(|request| request.method != Method::Readahead)
                .count();
            lines.push(format!(
                "{:.1} MB are loaded in {} requests; {huge} of them are dense enough for 2 MiB folios",
                load.plan.bytes() as f64 / 1e6,
                load.plan.requests.len(),
            ));
        }
        lines.push(match inject::is_allowed() {
            true => {
                "zero regions are anonymous memory, and page tables are filled ahead of the guest"
                    .into()
            }
            false => "the VMM's mapping is left as it is, because this host forbids ptrace".into(),
        });
        lines
    }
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
