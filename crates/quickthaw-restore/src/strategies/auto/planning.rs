//! Gets the maps of memory for a restore: the stored ones, or new ones.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::OrLog;
use quickthaw_vm::costs::huge_pages_are_on;
use quickthaw_vm::inject;

use super::choice::{Choice, costs_of, packed_path};
use super::classify::{Inputs, classify};
use super::compress::{self, Compressor};
use super::placement;
use super::prepared::Prepared;
use super::settings::AutoSettings;
use crate::error::Result;
use crate::frames::{Frames, PageCost};
use crate::packed::Packed;
use crate::snapshot::{MEMORY, Snapshot};

/// The maps of memory, and the packed copy and the frames that they count on.
pub struct Planned {
    pub maps: Prepared,
    pub packed: Option<Packed>,
    pub frames: Option<Frames>,
}

impl Planned {
    /// What [`work_out`] has stored, if that is what these settings would give on this host now.
    pub fn stored(snapshot: &Snapshot, settings: AutoSettings, budget: u64) -> Option<Self> {
        let planned_with = AutoSettings { packed: None, share: None, follow: None, ..settings };
        if planned_with != AutoSettings::DEFAULT || !inject::is_allowed() {
            return None;
        }
        let maps = Prepared::of(snapshot)?;
        let least = maps.sharing.as_ref().unwrap_or(&maps.alone);
        let fits = settings.packed.is_none_or(|packs| packs == maps.is_packed)
            && least.needed_bytes() <= budget
            && (least.estimate.is_none() || huge_pages_are_on());
        let open = || Packed::open(snapshot, &packed_path(snapshot)).or_log("use the packed copy");
        let packed = if maps.is_packed { Some(open()?) } else { None };
        fits.then(|| Self { frames: open_frames(snapshot, packed.as_ref()), maps, packed })
    }

    pub fn anew(
        snapshot: &Snapshot,
        profile: &Profile,
        settings: AutoSettings,
        budget: u64,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let choice = Choice::of(snapshot);
        let disk = choice.as_ref().map_or(Disk::ASSUMED, |choice| choice.disk);
        let packs = settings.packed.unwrap_or(choice.is_some_and(|choice| choice.packed));
        let packed = if packs { open_packed(snapshot, warnings) } else { None };
        let frames = settings.compressed.then(|| open_frames(snapshot, packed.as_ref())).flatten();
        let page_cost = frames.as_ref().and_then(|frames| frames.list.page_cost);
        let inputs = Inputs { budget, page_cost, ..inputs(snapshot, profile, disk, settings) };
        Ok(Self { maps: maps(snapshot, packed.as_ref(), inputs)?, packed, frames })
    }
}

fn maps(snapshot: &Snapshot, packed: Option<&Packed>, inputs: Inputs<'_>) -> Result<Prepared> {
    let inputs = Inputs { pieces: packed.map_or(&[], |packed| &packed.pieces), ..inputs };
    let must_share = inputs.settings.share;
    let first = classify(Inputs { must_share: must_share == Some(true), ..inputs });
    let has_choice = must_share.is_none() && first.estimate.is_some();
    let sharing = has_choice.then(|| classify(Inputs { must_share: true, ..inputs }));
    Prepared::new(snapshot, inputs.disk, packed.is_some(), first, sharing)
}

fn inputs<'a>(
    snapshot: &'a Snapshot,
    profile: &'a Profile,
    disk: Disk,
    settings: AutoSettings,
) -> Inputs<'a> {
    let mut costs = costs_of(snapshot).filter(|_| settings.weigh);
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
        pieces: &[],
        packed_id: snapshot.packed_id(),
        disk,
        costs,
        page_cost: None,
        budget: u64::MAX,
        must_share: false,
        settings: AutoSettings { private_huge: settings.private_huge && may_inject, ..settings },
    }
}

impl Choice {
    /// Whether the stored plan should be made anew, because it has misjudged the disk.
    pub fn is_outdated(snapshot: &Snapshot) -> bool {
        Prepared::of(snapshot).is_some_and(|prepared| prepared.is_outdated(snapshot))
    }

    /// Decides for `profile`, and stores the decision with the packed copy and the plan that follow.
    pub fn make(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let choice = Self::decide(snapshot, profile)?;
        // The disk's figures are worth keeping even if there is no room for the copy.
        choice.store(snapshot)?;
        work_out(snapshot, profile, &choice, choice.packed).map(|()| choice)
    }
}

/// Makes the packed copy and the frames, if there are to be any, and stores the maps for the default settings.
pub fn work_out(
    snapshot: &Snapshot,
    profile: &Profile,
    choice: &Choice,
    packs: bool,
) -> Result<()> {
    if profile.files.is_empty() {
        return Ok(());
    }
    let settings = AutoSettings { packed: Some(packs), ..AutoSettings::DEFAULT };
    // A plan for one caller's setting, or for a passing lack, must not become the default.
    let is_hampered = !inject::is_allowed() || snapshot.uses_kvm && !huge_pages_are_on();
    let is_default = packs == choice.packed && !is_hampered;
    let Seal { nonzero, .. } = &snapshot.memory_seal;
    let compressor =
        Compressor::for_disk(choice.disk, profile.pages_of(MEMORY).intersection(nonzero).bytes())
            .filter(|_| is_default && snapshot.memory_seal.is_read());
    let mut page_cost: Option<PageCost> = None;
    if let Some(compressor) = compressor.filter(|_| packs) {
        let scattered = placement::scattered_pages(nonzero, profile);
        page_cost = compressor.page_cost(&snapshot.files.memory, &scattered)?;
    }
    let alone = Inputs { page_cost, ..inputs(snapshot, profile, choice.disk, settings) };
    let mut packed = None;
    if packs {
        let ranges = match alone.backings().zip(Inputs { must_share: true, ..alone }.backings()) {
            Some((alone, sharing)) => {
                let backings = [&alone, &sharing];
                placement::small_pages_to_pack(
                    nonzero,
                    profile,
                    &choice.disk,
                    backings,
                    page_cost.is_some(),
                )
            }
            None => placement::ranges_to_pack(nonzero, profile, &choice.disk),
        };
        Packed::ensure(snapshot, &packed_path(snapshot), ranges)?;
        packed = open_packed(snapshot, &mut Vec::new());
    }
    if !is_default {
        return Ok(());
    }
    let maps = maps(snapshot, packed.as_ref(), alone)?;
    let write = |compressor: Compressor| {
        compressor.write(snapshot, packed.as_ref(), &maps, page_cost).or_log("write the frames")
    };
    if compressor.and_then(write) != Some(true) {
        // Mostly there are none from before.
        _ = std::fs::remove_file(compress::path(snapshot));
    }
    maps.store(snapshot).or_log("store the plan, so each restore makes its own");
    Ok(())
}

pub fn open_frames(snapshot: &Snapshot, packed: Option<&Packed>) -> Option<Frames> {
    match Frames::open(&compress::path(snapshot), snapshot, packed) {
        Err(error) if error.is_not_found() => None,
        opened => opened.or_log("use the compressed frames"),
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
