//! The default: the mix of techniques that suits this snapshot on this disk.
//!
//! Long runs of the working set are read in place as huge folios. The scattered rest is read in
//! place too if it is small and the disk is fast, and otherwise from a packed copy.

mod choice;
mod classify;
mod placement;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::follow;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::Method;
use quickthaw_sys::OrLog;
use quickthaw_vm::layout::Layout;
use quickthaw_vm::{Memory, inject};

pub use self::choice::Choice;
use self::choice::packed_path;
use self::classify::{Inputs, Techniques, classify};
use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::packed::Packed;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

/// Zero regions are anonymous memory.
const REGIONS: Setting = Setting::Switch("regions");
/// Overrides the choice between a packed copy and reading in place.
const PACKED: Setting = Setting::Switch("packed");
const HUGE_FOLIOS: Setting = Setting::Switch("huge-folios");
const HUGE_ZEROS: Setting = Setting::Switch("huge-zeros");
/// Page tables are filled ahead of the guest.
const POPULATE: Setting = Setting::Switch("populate");
/// With that, the pages that every recorded run wrote are copied ahead too.
const COPY_AHEAD: Setting = Setting::Switch("copy-ahead");
/// The kernel's readahead is replaced by one that follows the guest's misses.
const FOLLOW: Setting = Setting::Switch("follow");

#[derive(Debug)]
pub struct Auto;

impl Definition for Auto {
    fn name(&self) -> &'static str {
        "auto"
    }

    fn settings(&self) -> &'static [Setting] {
        &[REGIONS, PACKED, HUGE_FOLIOS, HUGE_ZEROS, POPULATE, COPY_AHEAD, FOLLOW]
    }

    fn prepare(&self, snapshot: &Snapshot, settings: &Settings) -> Result<()> {
        let choice = Choice::of(snapshot);
        let packs =
            settings.switch(PACKED).or(choice.as_ref().map(|choice| choice.packed)) == Some(true);
        // A forced copy is compared with the profile, which may have grown since it was made.
        let settled =
            !packs || settings.switch(PACKED).is_none() && Choice::has_packed_copy(snapshot);
        if choice.is_some() && settled {
            return Ok(());
        }
        let Ok(profile) = snapshot.profile(Recording::Exact) else { return Ok(()) };
        let choice = choice.map_or_else(|| Choice::make(snapshot, &profile), Ok)?;
        if packs { choice.pack(snapshot, &profile) } else { Ok(()) }
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        let profile = match snapshot.profile(Recording::Exact) {
            Ok(profile) => profile,
            Err(error) => return Ok(Recipe::fallback(&error)),
        };
        let choice = Choice::of(snapshot);
        let disk = choice.as_ref().map_or(Disk::ASSUMED, |choice| choice.disk);
        let packs = settings.switch(PACKED).unwrap_or(choice.is_some_and(|choice| choice.packed));
        let mut warnings = Vec::new();
        let packed = if packs { open_packed(snapshot, &mut warnings) } else { None };
        let budget = memory_budget();

        let map = classify(Inputs {
            profile: &profile,
            memory: &snapshot.memory_seal,
            pieces: packed.as_ref().map_or(&[], |packed| &packed.pieces),
            packed_id: snapshot.packed_id(),
            disk,
            budget,
            techniques: Techniques {
                regions: settings.is_on(REGIONS),
                huge_folios: settings.is_on(HUGE_FOLIOS),
                huge_zeros: settings.is_on(HUGE_ZEROS),
                populate: settings.is_on(POPULATE),
                copy_ahead: settings.is_on(COPY_AHEAD),
            },
        });
        tracing::debug!(
            profile_bytes = profile.bytes(),
            runs = profile.runs,
            packed = packed.is_some(),
            budget,
            cut_bytes = map.cut_bytes,
            copied_bytes = map.faults.as_ref().map_or(0, |faults| faults.written.bytes()),
            %disk,
            "planned the restore"
        );

        let sources = snapshot.sources(packed.as_ref().map(|packed| &packed.file))?;
        let follow = settings.is_on(FOLLOW).then(|| follow::Target {
            source: sources[MEMORY].clone(),
            followed: map.followed,
            unplanned: map.unplanned,
            disk,
            budget: budget - map.plan.bytes(),
        });
        let pace = Pace::for_plan(&disk, &map.plan);
        Ok(Recipe {
            load: Some(Load { sources, plan: map.plan, pace }),
            memory: Memory::PreferLayered(Layout {
                file_backed: map.file_backed,
                packed: packed.map(|packed| (packed.file, packed.pieces)),
                no_readahead: follow.is_some(),
                huge: map.huge,
                streamed: map.streamed,
            }),
            follow,
            populate: map.faults,
            warnings,
        })
    }
}

/// The packed copy, if it is whole and this host lets it be mapped.
fn open_packed(snapshot: &Snapshot, warnings: &mut Vec<String>) -> Option<Packed> {
    if !inject::is_allowed() {
        tracing::debug!("reading in place: without ptrace, the packed copy cannot be mapped");
        return None;
    }
    Packed::open(snapshot, &packed_path(snapshot))
        .inspect_err(|error| warnings.push(error.to_string()))
        .or_log("use the packed copy")
}

impl Choice {
    /// What a restore with `auto` would do now, each decision with its reason.
    pub fn explain(&self, snapshot: &Snapshot) -> Vec<String> {
        let mut lines = self.reasons();
        let recipe = Auto.recipe(snapshot, &Settings::default()).or_log("make a recipe to explain");
        if let Some(Load { plan, .. }) = recipe.and_then(|recipe| recipe.load) {
            let huge = plan.requests.iter().filter(|r| r.method != Method::Readahead).count();
            lines.push(format!(
                "{:.1} MB are loaded in {} requests; {huge} of them are dense enough for 2 MiB folios",
                plan.bytes() as f64 / 1e6,
                plan.requests.len(),
            ));
        }
        let mapping = if inject::is_allowed() {
            "zero regions are anonymous memory, and page tables are filled ahead of the guest"
        } else {
            "the VMM's mapping is left as it is, because this host forbids ptrace"
        };
        lines.push(mapping.into());
        lines
    }
}
