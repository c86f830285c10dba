//! Sorts the pages of guest memory by where they come from and who faults them in. It is pure.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Plan, Shape};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PageSet};
use quickthaw_vm::layout::{Piece, file_backed};

use super::placement;
use crate::populate::Faults;
use crate::sets::in_touch_order;
use crate::snapshot::MEMORY;

/// All that a [`MemoryMap`] depends on.
#[derive(Clone, Copy, Debug)]
pub struct Inputs<'a> {
    pub profile: &'a Profile,
    pub memory: &'a Seal,
    /// The pieces of the packed copy; none if there is no copy.
    pub pieces: &'a [Piece],
    pub packed_id: FileId,
    pub disk: Disk,
    /// The most bytes to load and to copy ahead.
    pub budget: u64,
    pub techniques: Techniques,
}

/// The settings of the same names.
#[derive(Clone, Copy, Debug)]
pub struct Techniques {
    pub regions: bool,
    pub huge_folios: bool,
    pub huge_zeros: bool,
    pub populate: bool,
    pub copy_ahead: bool,
}

/// Each page comes from a piece of the packed copy, from its place in the memory file, or is zero.
#[derive(Debug)]
pub struct MemoryMap {
    /// What to load, of every file.
    pub plan: Plan,
    /// What the plan left out to stay within the budget.
    pub cut_bytes: u64,
    /// Where the memory file is mapped, if not everywhere.
    pub file_backed: Option<PageSet>,
    /// The pages where one fault takes 2 MiB.
    pub huge: PageSet,
    /// The long runs in the memory file that the plan does not load. The kernel reads ahead in them.
    pub streamed: PageSet,
    /// The other pages that come from the memory file, which are the follower's.
    pub followed: PageSet,
    /// Those of them that the plan does not load.
    pub unplanned: PageSet,
    pub faults: Option<Faults>,
}

pub fn classify(inputs: Inputs<'_>) -> MemoryMap {
    let Inputs { profile, memory, pieces, packed_id, disk, budget, techniques } = inputs;

    // Where each page comes from.
    let file_backed = techniques.regions.then(|| file_backed(&memory.nonzero));
    let packed: PageSet = pieces.iter().map(|piece| piece.pages).collect();
    let unpacked = PageSet::from(memory.all_pages()).difference(&packed);
    let in_place = unpacked.intersection(file_backed.as_ref().unwrap_or(&unpacked));
    let anonymous = unpacked.difference(&in_place);

    // What is loaded.
    let mut shape = Shape::for_disk(&disk);
    shape.huge_from = shape.huge_from.filter(|_| techniques.huge_folios);
    let whole = Plan::shaped(&placement::relocated(profile, &in_place, pieces, packed_id), shape);
    let wanted_bytes = whole.bytes();
    let mut plan = whole.within(budget);
    placement::stream(&mut plan, packed_id);

    // In which size pages are mapped.
    let touched = profile.pages_of(MEMORY);
    let written = &profile.files[MEMORY].written;
    let (mut huge, split_folios) = placement::huge_folios(&plan, &in_place.difference(written));
    if techniques.huge_folios {
        // A guest that overtakes the loader would else break a folio up into single pages.
        huge = huge.union(&packed);
    }
    if techniques.huge_zeros {
        huge = huge.union(&placement::huge_zeros(&anonymous, &touched));
    }

    // Which faults are taken ahead.
    let faults = techniques.populate.then(|| {
        // Copies cannot be reclaimed, and this event may not need them, so they must fit easily.
        let copies = techniques.copy_ahead && written.bytes() <= budget - plan.bytes();
        let copied = if copies { written.clone() } else { PageSet::default() };
        let zeros = copied.intersection(&anonymous);
        let zeros = zeros.iter().flat_map(|pages| pages.split_at_multiples(PAGES_PER_HUGE));
        Faults {
            read: touched.difference(written).intersection(&memory.nonzero),
            split_folios,
            allocated: in_touch_order(zeros, profile),
            written: copied,
            packed_id,
            pieces: pieces.to_vec(),
        }
    });

    // Who reads around a miss.
    let cold = in_place.difference(&plan.pages_of(MEMORY));
    let streamed = placement::long_runs(&cold);
    MemoryMap {
        cut_bytes: wanted_bytes - plan.bytes(),
        plan,
        file_backed,
        huge,
        followed: in_place.difference(&streamed),
        unplanned: cold.difference(&streamed),
        streamed,
        faults,
    }
}
