//! The default: the mix of techniques that suits this snapshot on this disk.
//!
//! Long runs of the working set are read in place as huge folios. The scattered rest is read in
//! place too if it is small and the disk is fast, and otherwise from a packed copy.

use std::fs::File;
use std::path::PathBuf;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Plan, Shape};
use quickthaw_prefetch::{PageSet, follow};
use quickthaw_sys::path_of;
use quickthaw_vm::inject;
use quickthaw_vm::layout::{Layout, file_backed};

use super::choice::Choice;
use super::{Definition, open_packed, placement};
use crate::populate::Faults;
use crate::recipe::{Backing, Load, Recipe};
use crate::sets::in_touch_order;
use crate::settings::{Setting, Settings};
use crate::{MEMORY, Recording, Result, Snapshot};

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

pub(super) fn packed_path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.set")
}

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
            Err(warning) => return Ok(Recipe::fallback(warning)),
        };
        let (choice, seal, mut warnings) =
            (Choice::of(snapshot), &snapshot.memory_seal, Vec::new());
        let disk = choice.as_ref().map_or(Disk::ASSUMED, |choice| choice.disk);
        let packs = settings.switch(PACKED).unwrap_or(choice.is_some_and(|choice| choice.packed));
        let packed =
            (packs && inject::is_allowed()).then(|| open_packed(snapshot, &packed_path(snapshot)));
        let packed =
            packed.and_then(|opened| opened.map_err(|warning| warnings.push(warning)).ok());
        let pieces = packed.as_ref().map_or(&[][..], |packed| &packed.pieces);

        let file_backed = settings.is_on(REGIONS).then(|| file_backed(&seal.nonzero));
        let in_pieces: PageSet = pieces.iter().map(|piece| piece.pages).collect();
        let unpacked = PageSet::from(seal.all_pages()).difference(&in_pieces);
        let in_place = unpacked.intersection(file_backed.as_ref().unwrap_or(&unpacked));
        let anonymous = unpacked.difference(&in_place);

        let mut shape = Shape::for_disk(&disk);
        shape.huge_from = shape.huge_from.filter(|_| settings.is_on(HUGE_FOLIOS));
        let (budget, packed_id) = (memory_budget(), snapshot.packed_id());
        let extents = placement::relocated(&profile, &in_place, pieces, packed_id);
        let mut plan = Plan::shaped(&extents, shape).within(budget);
        placement::stream(&mut plan, packed_id);

        let (touched, written) = (profile.pages_of(MEMORY), &profile.files[MEMORY].written);
        let (mut huge, split_folios) = placement::huge_folios(&plan, &in_place.difference(written));
        if settings.is_on(HUGE_FOLIOS) {
            // A guest that overtakes the loader would else break a folio up into single pages.
            huge = huge.union(&in_pieces);
        }
        if settings.is_on(HUGE_ZEROS) {
            huge = huge.union(&placement::huge_zeros(&anonymous, &touched));
        }
        let populate = settings.is_on(POPULATE).then(|| {
            // Copies cannot be reclaimed, and this event may not need them, so they must fit easily.
            let copies = settings.is_on(COPY_AHEAD) && written.bytes() <= budget - plan.bytes();
            let copied = if copies { written.clone() } else { PageSet::default() };
            let zeros = copied.intersection(&anonymous);
            let zeros = zeros.iter().flat_map(|pages| pages.split_at_multiples(PAGES_PER_HUGE));
            Faults {
                read: touched.difference(written).intersection(&seal.nonzero),
                split_folios,
                allocated: in_touch_order(zeros, &profile),
                written: copied,
                packed: (packed_id, pieces.to_vec()),
            }
        });

        let unplanned = in_place.difference(&plan.pages_of(MEMORY));
        let streamed = placement::bulk(&unplanned);
        let follow = match settings.is_on(FOLLOW) {
            true => Some(follow::Target {
                pid: 0,
                file: File::open(path_of(&snapshot.files.memory))?,
                unplanned: unplanned.difference(&streamed),
                disk,
                budget: budget - plan.bytes(),
            }),
            false => None,
        };
        let (sources, pace) = (snapshot.sources(packed.as_ref())?, Pace::for_plan(&disk, &plan));
        Ok(Recipe {
            load: Some(Load { sources, plan, pace }),
            backing: Backing::PreferLayered(Layout {
                file_backed,
                packed: packed.map(|packed| (packed.file, packed.pieces)),
                no_readahead: follow.is_some(),
                huge,
                streamed,
            }),
            follow,
            populate,
            warnings,
        })
    }
}
