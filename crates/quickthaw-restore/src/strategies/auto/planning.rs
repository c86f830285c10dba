//! Gets the maps of memory for a restore: the stored ones, or new ones.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::OrLog;
use quickthaw_vm::costs::huge_pages_are_on;
use quickthaw_vm::inject;
use quickthaw_vm::layout::Piece;

use super::choice::{Choice, costs_of, packed_path};
use super::classify::{Inputs, classify};
use super::placement;
use super::prepared::Prepared;
use super::settings::AutoSettings;
use crate::error::Result;
use crate::packed::Packed;
use crate::snapshot::Snapshot;

/// The maps of memory, and the packed copy that they count on.
pub struct Planned {
    pub maps: Prepared,
    pub packed: Option<Packed>,
}

impl Planned {
    /// What [`work_out`] has stored, if that is what these settings would give on this host now.
    pub fn stored(snapshot: &Snapshot, settings: AutoSettings, budget: u64) -> Option<Self> {
        let planned_with = AutoSettings { packed: None, share: None, follow: true, ..settings };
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
        fits.then_some(Self { maps, packed })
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
        let pieces = packed.as_ref().map_or(&[][..], |packed| &packed.pieces);
        let inputs = Inputs { budget, ..inputs(snapshot, profile, pieces, disk, settings) };
        let must_share = settings.share;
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
        pieces,
        packed_id: snapshot.packed_id(),
        disk,
        costs,
        budget: u64::MAX,
        must_share: false,
        settings: AutoSettings { private_huge: settings.private_huge && may_inject, ..settings },
    }
}

impl Choice {
    /// Decides for `profile`, and stores the decision with the packed copy and the plan that follow.
    pub fn make(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let choice = Self::decide(snapshot, profile)?;
        // The disk's figures are worth keeping even if there is no room for the copy.
        choice.store(snapshot)?;
        work_out(snapshot, profile, &choice, choice.packed).map(|()| choice)
    }
}

/// Makes the packed copy, if there is to be one, and stores the maps for the default settings.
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
    if packs {
        let nonzero = &snapshot.memory_seal.nonzero;
        let alone = inputs(snapshot, profile, &[], choice.disk, settings);
        let ranges = match alone.backings().zip(Inputs { must_share: true, ..alone }.backings()) {
            Some((alone, sharing)) => {
                placement::small_pages_to_pack(nonzero, profile, &choice.disk, [&alone, &sharing])
            }
            None => placement::ranges_to_pack(nonzero, profile, &choice.disk),
        };
        Packed::ensure(snapshot, &packed_path(snapshot), ranges)?;
    }
    // A plan for one caller's setting, or for a passing lack, must not become the default.
    let is_hampered = !inject::is_allowed() || snapshot.uses_kvm && !huge_pages_are_on();
    if packs != choice.packed || is_hampered {
        return Ok(());
    }
    let planned = Planned::anew(snapshot, profile, settings, u64::MAX, &mut Vec::new())?;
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
