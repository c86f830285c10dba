//! The default: the mix of techniques that suits this snapshot on this host.
//!
//! Under KVM, [`weigh`] chooses between huge and small pages, shared and private, by their prices.
//! Elsewhere faults are cheap, and only long runs of the working set are read as huge folios. Either
//! way [`classify`] turns that into a map of memory, which is stored. Each restore then asks
//! [`crowd`] and [`spending`] how much of that map this clone may have, and makes a recipe of it here.
//!
//! On a disk that is slower than the cores can decode, [`compress`] keeps what the map loads as frames
//! too, and a restore [`substitute`]s those for whatever it does not find in the page cache.

mod choice;
mod classify;
mod codecs;
mod compress;
mod crowd;
mod explain;
mod for_faults;
mod placement;
mod planning;
mod prepared;
mod settings;
mod spending;
mod substitute;
mod tiers;
mod weigh;

use std::fs::File;

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::disk::readahead_bytes;
use quickthaw_prefetch::loader::{Pace, readahead};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::tuning::{
    FRAME_PAGES, LOADER_THREADS, MAX_DECODERS, SMALL_READAHEAD_BYTES,
};
use quickthaw_prefetch::{PageRange, PageSet, follow};
use quickthaw_sys::limits::{Limits, MemoryRoom, spare_threads};
use quickthaw_sys::{OrLog, open_regular, path_of};
use quickthaw_vm::claim::Allowance;
use quickthaw_vm::layout::{Fill, Layout};
use quickthaw_vm::{Memory, inject};

pub use self::choice::Choice;
use self::choice::{costs_of, packed_path};
use self::classify::mapped_from_file;
use self::crowd::admit;
pub use self::for_faults::FramesForFaults;
use self::planning::{Planned, work_out};
use self::prepared::Prepared;
pub use self::settings::AutoSettings;
use self::spending::{Granted, grant};
use self::substitute::substitute;
use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::observed::Observed;
use crate::populate::Populate;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

const SMALL_FILE_BYTES: u64 = 512 << 10;

/// The list at the start of the packed copy, or of the frames, mostly fits into this many pages.
const LIST_PAGES: u64 = 4;

/// Where threads are scarcer than this, the few that there are go to the loader.
const THREADS_FOR_FRAMES: usize = *LOADER_THREADS.end() + MAX_DECODERS;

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
        let prepared = Prepared::of(snapshot);
        if prepared.as_ref().is_some_and(|prepared| prepared.is_outdated(snapshot)) {
            let Ok(profile) = snapshot.profile(Recording::Exact) else { return Ok(()) };
            Choice::make(snapshot, &profile)?;
        }
        if settings.packed.is_none() && prepared.is_some() {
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
        let is_hot = read_small_files_ahead(snapshot);
        Ok(recipe(snapshot, None, settings.into(), is_hot))
    }

    fn recipe_from(
        &self,
        snapshot: &Snapshot,
        profile: &Profile,
        settings: &Settings,
    ) -> Result<Recipe> {
        Ok(recipe(snapshot, Some(profile), settings.into(), false))
    }
}

/// Plans for this process's limits. The VMM's own are checked when the layout is applied. Whatever
/// fails here, the restore goes on as a stock one.
fn recipe(
    snapshot: &Snapshot,
    profile: Option<&Profile>,
    settings: AutoSettings,
    is_hot: bool,
) -> Recipe {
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
    match planned.and_then(|planned| to_recipe(snapshot, settings, planned, room, is_short, is_hot))
    {
        Ok(recipe) => Recipe { warnings, ..recipe },
        Err(error) => Recipe::fallback(&error),
    }
}

fn to_recipe(
    snapshot: &Snapshot,
    settings: AutoSettings,
    Planned { maps, packed, frames }: Planned,
    room: MemoryRoom,
    is_short: bool,
    is_hot: bool,
) -> Result<Recipe> {
    let memory = &snapshot.memory_seal;
    let (disk, budget) = (maps.disk, room.prefetch_budget());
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
    let withheld = match &allowance {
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
    let has_small_readahead = || {
        readahead_bytes(&path_of(&snapshot.files.memory))
            .is_some_and(|it| (1..=SMALL_READAHEAD_BYTES).contains(&it))
    };
    let follows =
        !map.misses_read_folios && settings.follow.unwrap_or_else(|| !has_small_readahead());
    let follow = follows.then(|| follow::Target {
        source: sources.own[MEMORY].clone(),
        followed: map.followed,
        unplanned: map.unplanned,
        disk,
        budget: budget.saturating_sub(map.plan.bytes() + map.second_tier.bytes()),
    });
    let mut layout = Layout {
        file_backed,
        packed: packed.map(|packed| (packed.file, pieces)),
        decoded: None,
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
    let pace = Pace::for_disk(&disk);
    let mut load = Load { sources, plan: map.plan, when_idle: map.second_tier, pace };
    let decode = frames.zip(allowance).filter(|_| spare_threads() >= THREADS_FOR_FRAMES).and_then(
        |(frames, allowance)| {
            substitute(snapshot, &frames, is_hot, room, &allowance, &mut load, &mut layout)
                .or_log("use frames")?
        },
    );
    load.pace = Pace::for_plan(&disk, &load.plan);

    // What the VMM reads beside the loader would make the disk seem slower.
    let decoded = layout.decoded.as_ref().map_or(0, |decoded| decoded.private.pages());
    let filled: u64 = layout.fill.iter().flat_map(|fill| &fill.chunks).map(|it| it.len()).sum();
    let observed =
        (filled == decoded && snapshot.memory_seal.is_read()).then(|| Observed::of(snapshot, disk));
    let pieces = layout.packed.as_ref().map(|(_, pieces)| pieces.clone()).unwrap_or_default();
    let packed_id = snapshot.packed_id();
    Ok(Recipe {
        memory: Memory::PreferLayered(layout),
        load: Some(load),
        decode,
        observed,
        follow,
        populate: map.faults.map(|faults| Populate { faults, packed_id, pieces }),
        warnings: Vec::new(),
    })
}

/// The plan, the lists of pieces and frames, and the VMM's state then take one wait for the disk together,
/// and none of them waits behind the loader. The first frame keeps the disk busy until that starts.
///
/// Returns whether an earlier restore has left the frames in the page cache.
fn read_small_files_ahead(snapshot: &Snapshot) -> bool {
    let whole = |file: &File| {
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        readahead(file, PageRange::covering(0, size.min(SMALL_FILE_BYTES)));
    };
    open_regular(&prepared::path(snapshot)).iter().for_each(whole);
    let list = |file: &File| readahead(file, PageRange::new(0, LIST_PAGES));
    open_regular(&packed_path(snapshot)).iter().for_each(list);
    let frames = open_regular(&compress::path(snapshot));
    let is_cached = |file| Residency::of(file)?.within(PageRange::single(0));
    let is_hot = frames.iter().any(|file| is_cached(file).is_ok_and(|cached| !cached.is_empty()));
    frames.iter().for_each(list);
    whole(&snapshot.files.state);
    frames.iter().for_each(|file| readahead(file, PageRange::new(LIST_PAGES, FRAME_PAGES)));
    is_hot
}
