//! FaaSnap: concurrent paging, working-set groups, per-region mapping and the loading-set file.

use std::path::PathBuf;

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::{Method, Plan};
use quickthaw_prefetch::profile::Profile;
use quickthaw_vm::Memory;
use quickthaw_vm::layout::Layout;

use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::packed::Packed;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::sets::loading_set;
use crate::snapshot::{MEMORY, Snapshot};

/// Section 4.2: a loader thread reads beside the guest.
const CONCURRENT: Setting = Setting::Switch("concurrent");
/// Section 4.3. Off: everything is read in address order.
const GROUPS: Setting = Setting::Switch("groups");
/// Section 4.5: zero regions are anonymous memory.
const REGIONS: Setting = Setting::Switch("regions");
/// Section 4.7: the loading set has its own file.
const PACKED: Setting = Setting::Switch("packed");
const GROUP_SIZE: Setting = Setting::Pages("group-size");
const MERGE: Setting = Setting::Pages("merge");

#[derive(Debug)]
pub struct FaaSnap;

fn group_size(settings: &Settings) -> u64 {
    settings.number(GROUP_SIZE).unwrap_or(1024).max(1)
}

fn merge_distance(settings: &Settings) -> u64 {
    settings.number(MERGE).unwrap_or(32)
}

fn recording(settings: &Settings) -> Recording {
    Recording::HostPages { group: group_size(settings) }
}

fn loading_set_path(snapshot: &Snapshot, settings: &Settings) -> PathBuf {
    let order = if settings.is_on(GROUPS) { "" } else { "-by-address" };
    snapshot.derived.join(format!(
        "faasnap-{}-{}{order}.set",
        group_size(settings),
        merge_distance(settings)
    ))
}

/// What the loader reads, in its order.
fn ranges_to_load(snapshot: &Snapshot, settings: &Settings, profile: &Profile) -> Vec<PageRange> {
    let mut ranges = if settings.is_on(REGIONS) || settings.is_on(PACKED) {
        loading_set(profile, &snapshot.memory_seal.nonzero, merge_distance(settings))
    } else {
        profile.extents_of(MEMORY).map(|extent| extent.pages).collect()
    };
    if !settings.is_on(GROUPS) {
        ranges.sort_unstable();
    }
    ranges
}

impl Definition for FaaSnap {
    fn name(&self) -> &'static str {
        "faasnap"
    }

    fn settings(&self) -> Vec<Setting> {
        vec![CONCURRENT, GROUPS, REGIONS, PACKED, GROUP_SIZE, MERGE]
    }

    fn own_recording(&self, settings: &Settings) -> Option<Recording> {
        Some(recording(settings))
    }

    fn prepare(&self, snapshot: &Snapshot, settings: &Settings) -> Result<()> {
        match snapshot.profile(recording(settings)) {
            Ok(profile) if settings.is_on(PACKED) => {
                let ranges = ranges_to_load(snapshot, settings, &profile);
                Ok(Packed::ensure(snapshot, &loading_set_path(snapshot, settings), ranges)?)
            }
            _ => Ok(()),
        }
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        let (plan, packed) = if settings.is_on(PACKED) {
            let packed = match Packed::open(snapshot, &loading_set_path(snapshot, settings)) {
                Ok(packed) => packed,
                Err(error) => return Ok(Recipe::fallback(&error)),
            };
            (Plan::listed(snapshot.packed_id(), packed.stored().iter(), Method::Read), Some(packed))
        } else {
            let ranges = match snapshot.profile(recording(settings)) {
                Ok(profile) => ranges_to_load(snapshot, settings, &profile),
                Err(error) => return Ok(Recipe::fallback(&error)),
            };
            (Plan::listed(MEMORY, ranges, Method::Read), None)
        };
        let load = Load {
            sources: snapshot.sources(packed.as_ref().map(|packed| &packed.file))?,
            plan: plan.chunked(256),
            when_idle: Plan::default(),
            pace: Pace::UNPACED,
        };
        let nonzero = || snapshot.memory_seal.nonzero.bridged(merge_distance(settings));
        let layout = Layout {
            file_backed: settings.is_on(REGIONS).then(nonzero),
            packed: packed.map(|packed| (packed.file, packed.pieces)),
            ..Layout::default()
        };
        let layered = layout.file_backed.is_some() || layout.packed.is_some();
        Ok(Recipe {
            load: settings.is_on(CONCURRENT).then_some(load),
            memory: if layered { Memory::Layered(layout) } else { Memory::Mapped },
            ..Recipe::default()
        })
    }
}
