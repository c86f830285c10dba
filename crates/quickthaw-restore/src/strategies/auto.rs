//! The default: the mix of techniques that suits this snapshot on this disk.
//!
//! Long runs of the working set are read in place as huge folios. The scattered rest is read in
//! place too on a fast disk, and from a packed copy on one where each request is dear.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::envelope::Format;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::{Method, Plan, Shape, dense_chunks};
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::sys::path_of;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, follow};
use quickthaw_vm::inject;
use quickthaw_vm::layout::{Layout, Piece};
use serde::{Deserialize, Serialize};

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

/// A packed copy takes space and mappings. It is made only on a disk whose reads take this long,
/// and only if it saves this much reading time.
const SLOW_DISK_US: u64 = 400;
const WORTH_PACKING: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub struct Auto;

/// What `auto` has decided for one snapshot, and from what.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Choice {
    /// A snapshot that has moved to another device is looked at again.
    device: u64,
    pub disk: Disk,
    /// False if the disk refused direct reads, so that its figures are assumed.
    pub measured: bool,
    pub packed: bool,
    /// The estimated time to read the scattered pages either way.
    time_in_place: Duration,
    time_packed: Duration,
}

impl Format for Choice {
    const NAME: &'static str = "strategy choice";
    const MAGIC: [u8; 8] = *b"QTCHOICE";
    const VERSION: u32 = 1;

    fn validate(&self) -> std::result::Result<(), String> {
        self.disk.validate()
    }
}

impl Choice {
    /// The stored choice, if it was made on the device that the snapshot is on now.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let device = snapshot.files.memory.metadata().ok()?.dev();
        Self::load(&snapshot.derived.join("auto.choice"))
            .ok()
            .filter(|choice| choice.device == device)
    }

    /// Measures the disk, decides, and stores the decision with any packed copy that it needs.
    pub fn make(snapshot: &Snapshot, profile: &Profile) -> Result<()> {
        let choice = Self::measure(snapshot, profile)?;
        if choice.packed {
            ensure_packed(snapshot, &packed_path(snapshot), ranges_to_pack(snapshot, profile))?;
        }
        choice.store(snapshot)
    }

    pub fn measure(snapshot: &Snapshot, profile: &Profile) -> Result<Self> {
        let measured = Disk::measure(&path_of(&snapshot.files.memory)).ok();
        let disk = measured.unwrap_or(Disk::ASSUMED);
        // A hole in the memory file ends a request, just as a gap in the plan does.
        let scattered = scattered_pages(snapshot, profile).bridged(Shape::for_disk(&disk).bridge);
        let scattered = scattered.intersection(&snapshot.memory_seal.nonzero);
        let time_in_place = disk.time_to_read(scattered.ranges().len(), scattered.bytes());
        let packed_bytes =
            ranges_to_pack(snapshot, profile).iter().map(|range| range.bytes()).sum();
        let time_packed = disk.time_to_read(1, packed_bytes);
        let packed = disk.latency_us >= SLOW_DISK_US && time_in_place > time_packed + WORTH_PACKING;
        let device = snapshot.files.memory.metadata()?.dev();
        Ok(Self { device, disk, measured: measured.is_some(), packed, time_in_place, time_packed })
    }

    pub fn store(&self, snapshot: &Snapshot) -> Result<()> {
        Ok(self.save(&snapshot.derived.join("auto.choice"))?)
    }

    pub fn has_packed_copy(snapshot: &Snapshot) -> bool {
        open_packed(snapshot, &packed_path(snapshot)).is_ok()
    }

    /// The decisions, each with its reason.
    pub fn explain(&self, snapshot: &Snapshot) -> Vec<String> {
        let (shape, pace) = (Shape::for_disk(&self.disk), Pace::for_disk(&self.disk));
        let kib = |pages: u64| pages * PAGE_SIZE / 1024;
        let mut lines = vec![
            format!(
                "the disk was {} at {}",
                if self.measured { "measured" } else { "assumed" },
                self.disk
            ),
            format!(
                "scattered pages are read {}: about {:.0?} in place, {:.0?} packed, and a copy is only made for reads of {SLOW_DISK_US} us or more",
                if self.packed { "from a packed copy" } else { "in place" },
                self.time_in_place,
                self.time_packed,
            ),
            format!(
                "requests are up to {} KiB and read through gaps of {} KiB, which cost less than another request",
                kib(shape.max_request),
                kib(shape.bridge),
            ),
            format!(
                "{} KiB are in flight at most, so that the guest's own faults wait little",
                pace.in_flight >> 10
            ),
        ];
        if let Ok(Recipe { load: Some(load), .. }) = Auto.recipe(snapshot, &Settings::default()) {
            let huge = load
                .plan
                .requests
                .iter()
                .filter(|request| request.method == Method::HugeFolio)
                .count();
            lines.push(format!(
                "{:.1} MB are loaded in {} requests; {huge} of them are dense enough for 2 MiB folios",
                load.plan.bytes() as f64 / 1e6,
                load.plan.requests.len(),
            ));
        }
        lines.push(match inject::is_allowed() {
            true => {
                "zero regions are anonymous memory, and page tables are filled ahead of the guest"
                    .into()
            }
            false => "the VMM's mapping is left as it is, because this host forbids ptrace".into(),
        });
        lines
    }
}

fn packed_path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.set")
}

/// The touched, non-zero pages outside the runs that are read as huge folios.
fn scattered_pages(snapshot: &Snapshot, profile: &Profile) -> PageSet {
    let wanted = profile.pages_of(MEMORY).intersection(&snapshot.memory_seal.nonzero);
    wanted.difference(&dense_chunks(&wanted, Shape::HUGE_FROM))
}

fn ranges_to_pack(snapshot: &Snapshot, profile: &Profile) -> Vec<PageRange> {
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
        let plan =
            Plan::shaped(&relocated(&profile, &in_place, pieces, snapshot.packed_index()), shape)
                .within(budget);

        let is_huge = |request: &&quickthaw_prefetch::plan::Request| {
            (request.file, request.method) == (MEMORY, Method::HugeFolio)
        };
        let huge: PageSet =
            plan.requests.iter().filter(is_huge).map(|request| request.pages).collect();
        let follow = settings.is_on(FOLLOW).then(|| {
            let unplanned = in_place.difference(&plan.pages_of(MEMORY));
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
                huge: huge.intersection(&in_place),
            }),
            follow: follow.transpose()?,
            populate: settings.is_on(POPULATE).then(read_only),
            warnings,
        })
    }
}
