//! The default: the mix of techniques that suits this snapshot on this host.
//!
//! Under KVM, [`weigh`] chooses between huge and small pages, shared and private, by their prices.
//! Elsewhere faults are cheap, and only long runs of the working set are read as huge folios. Either
//! way [`classify`] turns that into a map of memory, which is stored, and made a recipe here.

mod choice;
mod classify;
mod crowd;
mod explain;
mod placement;
mod planning;
mod prepared;
mod settings;
mod tiers;
mod weigh;

use std::fs::File;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::loader::{Pace, readahead};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, follow};
use quickthaw_sys::open_regular;
use quickthaw_vm::Memory;
use quickthaw_vm::layout::Layout;

pub use self::choice::Choice;
use self::choice::{costs_of, packed_path};
use self::classify::mapped_from_file;
use self::crowd::admit;
use self::planning::{Planned, work_out};
use self::prepared::Prepared;
pub use self::settings::AutoSettings;
use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::populate::Populate;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

const SMALL_FILE_BYTES: u64 = 512 << 10;

#[derive(Debug)]
pub struct Auto;

impl Definition for Auto {
    fn name(&self) -> &'static str {
        "auto"
    }

    fn settings(&self) -> Vec<Setting> {
        AutoSettings::known()
    }

    fn prepare(&self, snapshot: &Snapshot, settings: &Settings) -> Result<()> {
        let settings = AutoSettings::from(settings);
        if settings.packed.is_none() && Prepared::of(snapshot).is_some() {
            return Ok(());
        }
        // An older release may have stored a choice without the costs of faults.
        let choice =
            Choice::of(snapshot).filter(|_| !snapshot.uses_kvm || costs_of(snapshot).is_some());
        let packs = settings.packed.or(choice.as_ref().map(|choice| choice.packed)) == Some(true);
        // A forced copy is compared with the profile, which may have grown since it was made.
        let settled = !packs || settings.packed.is_none() && Choice::has_packed_copy(snapshot);
        if choice.is_some() && settled {
            return Ok(());
        }
        let Ok(profile) = snapshot.profile(Recording::Exact) else { return Ok(()) };
        let choice = choice.map_or_else(|| Choice::make(snapshot, &profile), Ok)?;
        if packs { work_out(snapshot, &profile, &choice, true) } else { Ok(()) }
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        read_small_files_ahead(snapshot);
        let settings = AutoSettings::from(settings);
        let budget = memory_budget();
        let mut warnings = Vec::new();
        let planned = match Planned::stored(snapshot, settings, budget) {
            Some(planned) => planned,
            None => match snapshot.profile(Recording::Exact) {
                Ok(profile) => Planned::anew(snapshot, &profile, settings, budget, &mut warnings)?,
                Err(error) => return Ok(Recipe::fallback(&error)),
            },
        };
        to_recipe(snapshot, settings, planned, budget, warnings)
    }

    fn recipe_from(
        &self,
        snapshot: &Snapshot,
        profile: &Profile,
        settings: &Settings,
    ) -> Result<Recipe> {
        let settings = AutoSettings::from(settings);
        let budget = memory_budget();
        let mut warnings = Vec::new();
        let planned = Planned::anew(snapshot, profile, settings, budget, &mut warnings)?;
        to_recipe(snapshot, settings, planned, budget, warnings)
    }
}

fn to_recipe(
    snapshot: &Snapshot,
    settings: AutoSettings,
    Planned { maps, packed }: Planned,
    budget: u64,
    warnings: Vec<String>,
) -> Result<Recipe> {
    let disk = maps.disk;
    let (map, fill) = admit(snapshot, maps, settings.share, budget)?;
    tracing::debug!(
        packed = packed.is_some(),
        budget,
        cut_bytes = map.cut_bytes,
        private_huge_pages = map.private_huge.len(),
        private_bytes = map.private_bytes(),
        estimate = ?map.estimate,
        %disk,
        "planned the restore"
    );

    let sources = snapshot.sources(packed.as_ref().map(|packed| &packed.file))?;
    let packed = packed.map(|packed| (packed.file, map.mapped(&packed.pieces)));
    let follow = (settings.follow && !map.misses_read_folios).then(|| follow::Target {
        source: sources.own[MEMORY].clone(),
        followed: map.followed,
        unplanned: map.unplanned,
        disk,
        budget: budget.saturating_sub(map.plan.bytes()),
    });
    let pieces = packed.as_ref().map_or(Vec::new(), |(_, pieces)| pieces.clone());
    let packed_id = snapshot.packed_id();
    let pace = Pace::for_plan(&disk, &map.plan);
    let regions = || mapped_from_file(&snapshot.memory_seal.nonzero, map.estimate.is_some());
    Ok(Recipe {
        memory: Memory::PreferLayered(Layout {
            file_backed: settings.regions.then(regions),
            packed,
            no_readahead: follow.is_some() || map.misses_read_folios,
            huge: map.huge,
            streamed: map.streamed,
            fill,
            pre_faulted: map.pre_faulted,
            listener: None,
        }),
        load: Some(Load { sources, plan: map.plan, pace }),
        follow,
        populate: map.faults.map(|faults| Populate { faults, packed_id, pieces }),
        warnings,
    })
}

/// The plan, the list of pieces and the VMM's state then take one wait for the disk together, and none
/// of them waits behind the loader.
fn read_small_files_ahead(snapshot: &Snapshot) {
    let whole = |file: &File| {
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        readahead(file, PageRange::covering(0, size.min(SMALL_FILE_BYTES)));
    };
    open_regular(&prepared::path(snapshot)).iter().for_each(whole);
    let pieces = |file| readahead(file, PageRange::new(0, 2));
    open_regular(&packed_path(snapshot)).iter().for_each(pieces);
    whole(&snapshot.files.state);
}
