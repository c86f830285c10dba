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
mod prepared;
mod tiers;
mod weigh;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::{Pace, readahead};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageRange, follow};
use quickthaw_sys::{OrLog, open_regular};
use quickthaw_vm::costs::huge_pages_are_on;
use quickthaw_vm::layout::{Layout, Piece};
use quickthaw_vm::{Memory, inject};

pub use self::choice::Choice;
use self::choice::{costs_of, packed_path};
use self::classify::{Inputs, Techniques, classify, mapped_from_file};
use self::crowd::admit;
use self::prepared::Prepared;
use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::packed::Packed;
use crate::populate::Populate;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

/// Zero regions are anonymous memory.
const REGIONS: Setting = Setting::Switch("regions");
/// Overrides the choice between a packed copy and reading in place.
const PACKED: Setting = Setting::Switch("packed");
/// Under KVM, pages get the size that costs least.
const WEIGH: Setting = Setting::Switch("weigh");
const HUGE_FOLIOS: Setting = Setting::Switch("huge-folios");
const HUGE_ZEROS: Setting = Setting::Switch("huge-zeros");
const PRIVATE_HUGE: Setting = Setting::Switch("private-huge");
/// Overrides the choice between the fastest start and the least private memory.
const SHARE: Setting = Setting::Switch("share");
/// Page tables are filled ahead of the guest.
const POPULATE: Setting = Setting::Switch("populate");
/// With that, the pages that every recorded run wrote are copied ahead too.
const COPY_AHEAD: Setting = Setting::Switch("copy-ahead");
/// KVM's own tables are filled too.
const PRE_FAULT: Setting = Setting::Switch("pre-fault");
const SECOND_TIER: Setting = Setting::Switch("second-tier");
/// The kernel's readahead is replaced by one that follows the guest's misses.
const FOLLOW: Setting = Setting::Switch("follow");

#[derive(Debug)]
pub struct Auto;

impl Definition for Auto {
    fn name(&self) -> &'static str {
        "auto"
    }

    fn settings(&self) -> &'static [Setting] {
        &[
            REGIONS,
            PACKED,
            WEIGH,
            HUGE_FOLIOS,
            HUGE_ZEROS,
            PRIVATE_HUGE,
            SHARE,
            POPULATE,
            COPY_AHEAD,
            PRE_FAULT,
            SECOND_TIER,
            FOLLOW,
        ]
    }

    fn prepare(&self, snapshot: &Snapshot, settings: &Settings) -> Result<()> {
        if settings.switch(PACKED).is_none() && Prepared::of(snapshot).is_some() {
            return Ok(());
        }
        // Faults were not measured for the snapshots of the first release.
        let choice =
            Choice::of(snapshot).filter(|_| !snapshot.uses_kvm || costs_of(snapshot).is_some());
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
        if packs { work_out(snapshot, &profile, &choice, true) } else { Ok(()) }
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        // Its list of pieces is then read beside the plan, and not after it.
        open_regular(&packed_path(snapshot))
            .iter()
            .for_each(|file| readahead(file, PageRange::new(0, 2)));
        let budget = memory_budget();
        let mut warnings = Vec::new();
        let Planned { maps, packed } = match Planned::stored(snapshot, settings, budget) {
            Some(planned) => planned,
            None => match snapshot.profile(Recording::Exact) {
                Ok(profile) => Planned::anew(snapshot, &profile, settings, budget, &mut warnings)?,
                Err(error) => return Ok(Recipe::fallback(&error)),
            },
        };
        let disk = maps.disk;
        let (map, fill) = admit(snapshot, maps, settings.switch(SHARE), budget)?;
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
        let follow = (settings.is_on(FOLLOW) && !map.misses_read_folios).then(|| follow::Target {
            source: sources[MEMORY].clone(),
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
                file_backed: settings.is_on(REGIONS).then(regions),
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
}

/// The maps of memory, and the packed copy that they count on.
struct Planned {
    maps: Prepared,
    packed: Option<Packed>,
}

impl Planned {
    /// What [`work_out`] has stored, if that is what these settings would give on this host now.
    fn stored(snapshot: &Snapshot, settings: &Settings, budget: u64) -> Option<Self> {
        if settings.has_others_than(&[PACKED, SHARE, FOLLOW]) || !inject::is_allowed() {
            return None;
        }
        let maps = Prepared::of(snapshot)?;
        let least = maps.sharing.as_ref().unwrap_or(&maps.alone);
        let fits = settings.switch(PACKED).is_none_or(|packs| packs == maps.is_packed)
            && least.needed_bytes() <= budget
            && (least.estimate.is_none() || huge_pages_are_on());
        let open = || Packed::open(snapshot, &packed_path(snapshot)).or_log("use the packed copy");
        let packed = if maps.is_packed { Some(open()?) } else { None };
        fits.then_some(Self { maps, packed })
    }

    fn anew(
        snapshot: &Snapshot,
        profile: &Profile,
        settings: &Settings,
        budget: u64,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let choice = Choice::of(snapshot);
        let disk = choice.as_ref().map_or(Disk::ASSUMED, |choice| choice.disk);
        let packs = settings.switch(PACKED).unwrap_or(choice.is_some_and(|choice| choice.packed));
        let packed = if packs { open_packed(snapshot, warnings) } else { None };
        let pieces = packed.as_ref().map_or(&[][..], |packed| &packed.pieces);
        let inputs = Inputs { budget, ..inputs(snapshot, profile, pieces, disk, settings) };
        let must_share = settings.switch(SHARE);
        let first = classify(Inputs { must_share: must_share == Some(true), ..inputs });
        let has_choice = must_share.is_none() && first.estimate.is_some();
        let sharing = has_choice.then(|| classify(Inputs { must_share: true, ..inputs }));
        let maps = Prepared::new(snapshot, disk, packed.is_some(), first, sharing)?;
        Ok(Self { maps, packed })
    }
}

fn inputs<'a>(
    snapshot: &'a Snapshot,
    profile: &'a Profile,
    pieces: &'a [Piece],
    disk: Disk,
    settings: &Settings,
) -> Inputs<'a> {
    let mut costs = costs_of(snapshot).filter(|_| settings.is_on(WEIGH));
    if let Some(costs) = costs.as_mut().filter(|_| !huge_pages_are_on()) {
        tracing::debug!(
            "huge pages are switched off, so the guest takes a fault for each small one"
        );
        costs.has_huge_pages = false;
        costs.has_huge_folios = false;
    }
    let may_inject = inject::is_allowed();
    Inputs {
        profile,
        memory: &snapshot.memory_seal,
        pieces,
        packed_id: snapshot.packed_id(),
        disk,
        costs,
        budget: u64::MAX,
        must_share: false,
        techniques: Techniques {
            regions: settings.is_on(REGIONS),
            huge_folios: settings.is_on(HUGE_FOLIOS),
            huge_zeros: settings.is_on(HUGE_ZEROS),
            private_huge: settings.is_on(PRIVATE_HUGE) && may_inject,
            populate: settings.is_on(POPULATE),
            copy_ahead: settings.is_on(COPY_AHEAD),
            pre_fault: settings.is_on(PRE_FAULT),
            second_tier: settings.is_on(SECOND_TIER),
        },
    }
}

/// Makes the packed copy, if there is to be one, and stores the maps for the default settings.
fn work_out(snapshot: &Snapshot, profile: &Profile, choice: &Choice, packs: bool) -> Result<()> {
    if profile.files.is_empty() {
        return Ok(());
    }
    let mut settings = Settings::default();
    settings.set_switch(PACKED, packs);
    if packs {
        let nonzero = &snapshot.memory_seal.nonzero;
        let alone = inputs(snapshot, profile, &[], choice.disk, &settings);
        let ranges = match alone.backings().zip(Inputs { must_share: true, ..alone }.backings()) {
            Some((alone, sharing)) => {
                placement::small_pages_to_pack(nonzero, profile, &choice.disk, [&alone, &sharing])
            }
            None => placement::ranges_to_pack(nonzero, profile, &choice.disk),
        };
        Packed::ensure(snapshot, &packed_path(snapshot), ranges)?;
    }
    // A plan that has to do without these would outlast their return.
    if !inject::is_allowed() || snapshot.uses_kvm && !huge_pages_are_on() {
        return Ok(());
    }
    let planned = Planned::anew(snapshot, profile, &settings, u64::MAX, &mut Vec::new())?;
    planned.maps.store(snapshot).or_log("store the plan, so each restore makes its own");
    Ok(())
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
