//! The default: the mix of techniques that suits this snapshot on this host.
//!
//! Under KVM, [`weigh`] chooses between huge and small pages, shared and private, by their prices.
//! Elsewhere faults are cheap, and only long runs of the working set are read as huge folios. Either
//! way [`classify`] turns that into a map of memory, which is stored. Each restore then asks
//! [`crowd`] and [`spending`] how much of that map this clone may have, and makes a recipe of it here.

mod choice;
mod classify;
mod crowd;
mod explain;
mod placement;
mod planning;
mod prepared;
mod settings;
mod spending;
mod tiers;
mod weigh;

use std::fs::File;

use quickthaw_prefetch::loader::{Pace, readahead};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, PageSet, follow};
use quickthaw_sys::limits::Limits;
use quickthaw_sys::open_regular;
use quickthaw_vm::claim::Allowance;
use quickthaw_vm::layout::{Fill, Layout};
use quickthaw_vm::{Memory, inject};

pub use self::choice::Choice;
use self::choice::{costs_of, packed_path};
use self::classify::mapped_from_file;
use self::crowd::admit;
use self::planning::{Planned, work_out};
use self::prepared::Prepared;
pub use self::settings::AutoSettings;
use self::spending::{Granted, grant};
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
        Ok(recipe(snapshot, None, settings.into()))
    }

    fn recipe_from(
        &self,
        snapshot: &Snapshot,
        profile: &Profile,
        settings: &Settings,
    ) -> Result<Recipe> {
        Ok(recipe(snapshot, Some(profile), settings.into()))
    }
}

/// Plans for this process's limits. The VMM's own are checked when the layout is applied. Whatever
/// fails here, the restore goes on as a stock one.
fn recipe(snapshot: &Snapshot, profile: Option<&Profile>, settings: AutoSettings) -> Recipe {
    let room = Limits::own().memory();
    let budget = room.prefetch_budget();
    let is_short = !room.holds_guest(snapshot.memory_seal.stamp.size);
    let settings = if is_short { settings.frugal() } else { settings };

    let mut warnings = Vec::new();
    let mut anew =
        |profile: &Profile| Planned::anew(snapshot, profile, settings, budget, &mut warnings);
    let planned = if let Some(profile) = profile {
        anew(profile)
    } else if let Some(stored) = Planned::stored(snapshot, settings, budget) {
        Ok(stored)
    } else {
        match snapshot.profile(Recording::Exact) {
            Ok(profile) => anew(&profile),
            Err(error) => return Recipe::fallback(&error),
        }
    };
    match planned.and_then(|planned| to_recipe(snapshot, settings, planned, budget, is_short)) {
        Ok(recipe) => Recipe { warnings, ..recipe },
        Err(error) => Recipe::fallback(&error),
    }
}

fn to_recipe(
    snapshot: &Snapshot,
    settings: AutoSettings,
    Planned { maps, packed }: Planned,
    budget: u64,
    is_short: bool,
) -> Result<Recipe> {
    let memory = &snapshot.memory_seal;
    let disk = maps.disk;
    let (first, second, fill) = admit(snapshot, maps, settings.share, budget)?;
    let file_backed =
        settings.regions.then(|| mapped_from_file(&memory.nonzero, first.estimate.is_some()));
    let stored_pieces = packed.as_ref().map_or(&[][..], |packed| &packed.pieces);
    let zeros =
        file_backed.iter().flat_map(|set| set.gaps(memory.all_pages())).collect::<PageSet>();
    let zeros = zeros.difference(&stored_pieces.iter().map(|piece| piece.pages).collect());

    // The VMM holds the claim, so there is none where it cannot be given a descriptor.
    let allowance = inject::is_allowed().then(Allowance::of_host);
    let Granted { map, huge_zeros, claim, is_refused } =
        grant(first, second, &zeros, allowance.as_ref());
    let withheld = match allowance {
        _ if is_short => Some(Layout::MEMORY_IS_SHORT),
        None => Some("this host forbids ptrace, or passing descriptors to the VMM"),
        Some(_) if is_refused => Some("the host's VMs hold all the private memory that they may"),
        Some(_) => None,
    };
    tracing::debug!(
        packed = packed.is_some(),
        budget,
        cut_bytes = map.cut_bytes,
        private_huge_pages = map.private_huge.len(),
        private_bytes = map.private_bytes(),
        withheld,
        estimate = ?map.estimate,
        %disk,
        "planned the restore"
    );

    let sources = snapshot.sources(packed.as_ref().map(|packed| &packed.file))?;
    let pieces = map.mapped(stored_pieces);
    let follow = (settings.follow && !map.misses_read_folios).then(|| follow::Target {
        source: sources.own[MEMORY].clone(),
        followed: map.followed,
        unplanned: map.unplanned,
        disk,
        budget: budget.saturating_sub(map.plan.bytes()),
    });
    let mut layout = Layout {
        file_backed,
        packed: packed.map(|packed| (packed.file, pieces.clone())),
        no_readahead: follow.is_some() || map.misses_read_folios,
        huge: map.huge,
        huge_zeros: Some(huge_zeros),
        streamed: map.streamed,
        fill: fill.map(|fill| Fill { chunks: map.private_huge, ..fill }),
        pre_faulted: map.pre_faulted,
        claim,
        guest_bytes: memory.stamp.size,
        withheld: withheld.map(String::from),
        listener: None,
    };
    if is_short {
        layout.make_frugal();
    } else if allowance.is_none() {
        layout.drop_private_memory();
    }
    let packed_id = snapshot.packed_id();
    let pace = Pace::for_plan(&disk, &map.plan);
    Ok(Recipe {
        memory: Memory::PreferLayered(layout),
        load: Some(Load { sources, plan: map.plan, pace }),
        follow,
        populate: map.faults.map(|faults| Populate { faults, packed_id, pieces }),
        warnings: Vec::new(),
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
