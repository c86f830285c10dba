//! The default: the mix of techniques that suits this snapshot on this disk.
//!
//! Long runs of the working set are read in place as huge folios. The scattered rest is read in
//! place too on a fast disk, and from a packed copy on one where each request is dear.

use std::path::PathBuf;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, Shape, dense_chunks};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::sys::path_of;
use quickthaw_prefetch::{PageRange, PageSet, follow};
use quickthaw_vm::inject;
use quickthaw_vm::layout::{Layout, Piece};

use super::choice::Choice;
use super::{Definition, ensure_packed, open_packed};
use crate::recipe::{Backing, Load, Recipe};
use crate::record::Recording;
use crate::sets::in_touch_order;
use crate::settings::{Setting, Settings};
use crate::{MEMORY, Result, Snapshot};

/// Zero regions are anonymous memory.
const REGIONS: Setting = Setting::Switch("regions");
/// Overrides the choice between a packed copy and reading in place.
const PACKED: Setting = Setting::Switch("packed");
const HUGE_FOLIOS: Setting = Setting::Switch("huge-folios");
/// Page tables are filled ahead of the guest.
const POPULATE: Setting = Setting::Switch("populate");
/// The kernel's readahead is replaced by one that follows the guest's misses.
const FOLLOW: Setting = Setting::Switch("follow");

/// Each mapping costs a restore a few microseconds, so their numbers are kept small.
const MAX_FILE_RANGES: usize = 96;
const MAX_PIECES: usize = 512;

#[derive(Debug)]
pub struct Auto;

pub(super) fn packed_path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.set")
}

/// The touched, non-zero pages outside the runs that are read as huge folios.
pub(super) fn scattered_pages(snapshot: &Snapshot, profile: &Profile) -> PageSet {
    let wanted = profile.pages_of(MEMORY).intersection(&snapshot.memory_seal.nonzero);
    wanted.difference(&dense_chunks(&wanted, Shape::HUGE_FROM))
}

pub(super) fn ranges_to_pack(snapshot: &Snapshot, profile: &Profile) -> Vec<PageRange> {
    in_touch_order(&scattered_pages(snapshot, profile).bridged(2).bounded(MAX_PIECES), profile)
}

/// The profile's extents, moved to the files from which the layout maps them.
fn relocated(
    profile: &Profile,
    in_place: &PageSet,
    pieces: &[Piece],
    packed_index: usize,
) -> Vec<Extent> {
    let mut by_address = pieces.to_vec();
    by_address.sort_unstable_by_key(|piece| piece.pages);
    let mut extents = Vec::with_capacity(profile.extents.len());
    for &extent in &profile.extents {
        if extent.file != MEMORY {
            extents.push(extent);
            continue;
        }
        extents.extend(in_place.within(extent.pages).map(|pages| Extent { pages, ..extent }));
        let first = by_address.partition_point(|piece| piece.pages.end <= extent.pages.start);
        let touched =
            by_address[first..].iter().take_while(|piece| piece.pages.start < extent.pages.end);
        extents.extend(touched.map(|piece| Extent {
            file: packed_index,
            pages: piece.stored_at(),
            ..extent
        }));
    }
    extents
}

/// Reads in small pages whatever cannot be mapped as one huge page. Returns the huge rest.
///
/// The kernel marks a folio that is read this way for readahead, and never maps around a marked
/// one. Unless a single entry covers it, each of its 512 pages would cost a fault.
fn keep_mappable_folios(plan: &mut Plan, never_written: &PageSet) -> PageSet {
    let mut huge = Vec::new();
    for request in plan.requests.iter_mut().filter(|request| request.method == Method::HugeFolio) {
        if request.file == MEMORY && never_written.gaps(request.pages).next().is_none() {
            huge.push(request.pages);
        } else {
            request.method = Method::Readahead;
        }
    }
    huge.into()
}

/// The long runs in `cold`. A guest that enters one is likely to read on, as through a table.
fn bulk(cold: &PageSet) -> PageSet {
    const MIN_BYTES: u64 = 4 << 20;
    dense_chunks(cold, PAGES_PER_HUGE).iter().filter(|run| run.bytes() >= MIN_BYTES).collect()
}

impl Definition for Auto {
    fn name(&self) -> &'static str {
        "auto"
    }

    fn settings(&self) -> &'static [Setting] {
        &[REGIONS, PACKED, HUGE_FOLIOS, POPULATE, FOLLOW]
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
        if choice.is_none() {
            Choice::make(snapshot, &profile)?;
        }
        match packs {
            true => {
                ensure_packed(snapshot, &packed_path(snapshot), ranges_to_pack(snapshot, &profile))
            }
            false => Ok(()),
        }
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

        let file_backed =
            settings.is_on(REGIONS).then(|| seal.nonzero.bridged(32).bounded(MAX_FILE_RANGES));
        let in_place = file_backed.clone().unwrap_or_else(|| seal.all_pages().into());
        let in_place =
            in_place.difference(&packed.as_ref().map(|packed| packed.pages()).unwrap_or_default());
        let pieces = packed.as_ref().map_or(&[][..], |packed| &packed.pieces);
        let mut shape = Shape::for_disk(&disk);
        shape.huge_from = shape.huge_from.filter(|_| settings.is_on(HUGE_FOLIOS));
        let budget = memory_budget();
        let mut plan =
            Plan::shaped(&relocated(&profile, &in_place, pieces, snapshot.packed_index()), shape)
                .within(budget);

        let huge =
            keep_mappable_folios(&mut plan, &in_place.difference(&profile.files[MEMORY].written));
        let unplanned = in_place.difference(&plan.pages_of(MEMORY));
        let streamed = bulk(&unplanned);
        let follow = settings.is_on(FOLLOW).then(|| {
            let unplanned = unplanned.difference(&streamed);
            let file = std::fs::File::open(path_of(&snapshot.files.memory))?;
            std::io::Result::Ok(follow::Target {
                pid: 0,
                file,
                unplanned,
                disk,
                budget: budget - plan.bytes(),
            })
        });
        let read_only = || {
            profile
                .pages_of(MEMORY)
                .difference(&profile.files[MEMORY].written)
                .intersection(&seal.nonzero)
        };
        Ok(Recipe {
            load: Some(Load {
                sources: snapshot.sources(packed.as_ref())?,
                plan,
                pace: Pace::for_disk(&disk),
            }),
            backing: Backing::PreferLayered(Layout {
                file_backed,
                packed: packed.map(|packed| (packed.file, packed.pieces)),
                no_readahead: follow.is_some(),
                huge,
                streamed,
            }),
            follow: follow.transpose()?,
            populate: settings.is_on(POPULATE).then(read_only),
            warnings,
        })
    }
}
