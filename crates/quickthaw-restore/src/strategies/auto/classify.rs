//! Sorts the pages of guest memory by where they come from and who faults them in. It is pure.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::{Method, Plan, Request, Shape, dense_chunks};
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PageRange, PageSet, tuning};
use quickthaw_vm::costs::Costs;
use quickthaw_vm::layout::{Piece, file_backed};
use serde::{Deserialize, Serialize};

use super::settings::AutoSettings;
use super::weigh::{Backings, Estimate, Prices, weigh};
use super::{placement, tiers};
use crate::frames::PageCost;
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
    /// Without them, faults count as cheap, and only dense runs are loaded as huge folios.
    pub costs: Option<Costs>,
    /// If the scattered pages come from frames.
    pub page_cost: Option<PageCost>,
    /// The most bytes to load and to copy ahead.
    pub budget: u64,
    pub must_share: bool,
    pub settings: AutoSettings,
}

/// Each page comes from a private huge page, from a piece of the packed copy, from its place in the
/// memory file, or is zero. All of this is hints: whatever it says, a page has the right bytes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemoryMap {
    /// What to load, of every file.
    pub plan: Plan,
    /// What other inputs may need. [`Prepared`](super::prepared::Prepared) stores it.
    #[serde(skip)]
    pub second_tier: Plan,
    /// What the plan left out to stay within the budget.
    pub cut_bytes: u64,
    /// In the order of need.
    pub private_huge: Vec<PageRange>,
    /// The huge folios that one entry maps.
    pub shared_huge: PageSet,
    /// The pages where one fault takes 2 MiB.
    pub huge: PageSet,
    /// The long runs in the memory file that the plan does not load. The kernel reads ahead in them.
    pub streamed: PageSet,
    /// Whether a miss reads a whole folio anywhere, so that no follower is needed.
    pub misses_read_folios: bool,
    /// The other pages that come from the memory file, which are the follower's.
    pub followed: PageSet,
    /// Those of them that the plan does not load.
    pub unplanned: PageSet,
    pub faults: Option<Faults>,
    pub pre_faulted: PageSet,
    pub estimate: Option<Estimate>,
}

impl MemoryMap {
    /// What a clone gets for itself before it has asked.
    pub fn private_bytes(&self) -> u64 {
        let filled: u64 = self.private_huge.iter().map(|chunk| chunk.bytes()).sum();
        filled + self.faults.as_ref().map_or(0, |faults| faults.written.bytes())
    }

    pub fn needed_bytes(&self) -> u64 {
        self.plan.bytes() + self.second_tier.bytes() + self.private_bytes()
    }

    /// Those of `pieces` that are mapped. Any choice of them gives the guest the same bytes.
    pub fn mapped(&self, pieces: &[Piece]) -> Vec<Piece> {
        outside(pieces, &self.shared_huge.union(&self.private_huge.clone().into()))
    }
}

/// Where a fault is dear, only whole 2 MiB of zeros are worth a mapping of their own.
pub fn mapped_from_file(nonzero: &PageSet, is_weighed: bool) -> PageSet {
    match is_weighed {
        true => file_backed(&dense_chunks(nonzero, 1)),
        false => file_backed(nonzero),
    }
}

fn outside(pieces: &[Piece], chunks: &PageSet) -> Vec<Piece> {
    pieces.iter().flat_map(|piece| piece.outside(chunks)).collect()
}

impl Inputs<'_> {
    /// `None` if the choice is not made by prices. They need to know which pages are written.
    pub fn prices(&self) -> Option<Prices> {
        let Self { disk, page_cost, must_share, settings, .. } = *self;
        let mut costs = self.costs.filter(|_| !self.profile.files[MEMORY].written.is_empty())?;
        costs.has_huge_folios &= settings.huge_folios;
        let may_copy = settings.populate && settings.copy_ahead;
        Some(Prices {
            disk,
            costs,
            page_cost,
            must_share,
            may_fill: settings.private_huge,
            may_copy,
        })
    }

    pub fn backings(&self) -> Option<Backings> {
        let Seal { nonzero, .. } = self.memory;
        Some(weigh(self.profile, nonzero, self.memory.all_pages().end, &self.prices()?))
    }
}

pub fn classify(inputs: Inputs<'_>) -> MemoryMap {
    let Inputs { profile, memory, packed_id, disk, budget, settings, .. } = inputs;
    let prices = inputs.prices();
    // Only then may a read bring in a whole folio of which little is needed.
    let reads_freely = settings.huge_folios && disk.has_cheap_folios();
    let Backings { shared_huge, mut private_huge, small, copied, estimate, .. } =
        inputs.backings().unwrap_or_default();
    if private_huge.bytes() > budget / 2 {
        // Memory is so short that its pages are better left reclaimable.
        private_huge = PageSet::default();
    }
    let budget = budget - private_huge.bytes();

    // Where each page comes from. One huge entry needs one mapping.
    let whole_chunks = shared_huge.union(&private_huge);
    let pieces = outside(inputs.pieces, &whole_chunks);
    let packed: PageSet = pieces.iter().map(|piece| piece.pages).collect();
    let unpacked = PageSet::from(memory.all_pages()).difference(&packed).difference(&private_huge);
    let in_place = match settings.regions {
        true => unpacked.intersection(&mapped_from_file(&memory.nonzero, prices.is_some())),
        false => unpacked.clone(),
    };
    let anonymous = unpacked.difference(&in_place);

    // What is loaded.
    let mut shape = Shape::for_disk(&disk);
    shape.huge_from = shape.huge_from.filter(|_| settings.huge_folios);
    let mut extents = placement::relocated(profile, &in_place, &pieces, packed_id);
    if prices.is_some() {
        for extent in &mut extents {
            let is_shared = extent.file == MEMORY && shared_huge.contains(extent.pages.start);
            if is_shared || extent.file == packed_id && reads_freely {
                extent.pages = extent.pages.widened(PAGES_PER_HUGE);
            }
        }
        // Until a private huge page is in place, the VMM finds its pages in the memory file.
        let touched_by_the_vmm = placement::first_touches(profile);
        extents.splice(..0, touched_by_the_vmm.filter(|it| private_huge.contains(it.pages.start)));
    }
    let mut whole = Plan::shaped(&extents, shape);
    if !reads_freely {
        placement::trim(&mut whole, packed_id, &extents, shape);
    }
    let wanted_bytes = whole.bytes();
    let mut plan = whole.within(budget);
    let cut_bytes = wanted_bytes - plan.bytes();
    if prices.is_none() && reads_freely {
        placement::stream(&mut plan, packed_id);
    }

    // In which size pages are mapped.
    let touched = profile.pages_of(MEMORY);
    let written = &profile.files[MEMORY].written;
    let (mut huge, split_folios) = placement::huge_folios(&plan, &in_place.difference(written));
    // Small pages in place would keep a folio from forming around them.
    let misses_read_folios = reads_freely
        && prices.is_some_and(|prices| prices.costs.has_huge_folios)
        && small.intersection(&in_place).difference(&split_folios).difference(&huge).is_empty();
    if misses_read_folios {
        huge = in_place.difference(&split_folios);
    }
    if reads_freely {
        // A guest that overtakes the loader would else break a folio up into single pages.
        huge = huge.union(&packed);
    }
    if settings.huge_zeros {
        let from = prices.map_or(tuning::HUGE_ZEROS_FROM_PAGES, |prices| prices.huge_zeros_from());
        huge = huge.union(&placement::huge_zeros(&anonymous, &touched, from));
    }

    // Which faults are taken ahead.
    let faults = settings.populate.then(|| {
        let wanted = written.union(&copied).difference(&private_huge);
        // Copies cannot be reclaimed, and this event may not need them, so they must fit easily.
        let copies = settings.copy_ahead && wanted.bytes() <= budget - plan.bytes();
        let copied = if copies { wanted } else { PageSet::default() };
        let zeros = copied.intersection(&anonymous);
        let zeros = zeros.iter().flat_map(|pages| pages.split_at_multiples(PAGES_PER_HUGE));
        let read = touched.difference(written).difference(&copied).difference(&whole_chunks);
        let heads = tiers::chunks_of(&shared_huge).into_iter().map(|c| PageRange::single(c.start));
        Faults {
            read: read.intersection(&memory.nonzero).union(&heads.collect()),
            split_folios,
            allocated: in_touch_order(zeros, profile),
            written: copied,
        }
    });
    let pre_faults = settings.pre_fault && prices.is_some_and(|prices| prices.costs.can_pre_fault);
    let pre_faulted = if pre_faults { touched.union(&whole_chunks) } else { PageSet::default() };

    // What other inputs may need.
    let mut second_tier = Plan::default();
    if settings.second_tier {
        let copied_bytes = faults.as_ref().map_or(0, |faults| faults.written.bytes());
        let streams =
            u128::from(disk.bytes_per_second) * tuning::SECOND_TIER_TIME.as_millis() / 1000;
        let room = (budget - plan.bytes() - copied_bytes).min(streams.try_into().unwrap_or(0));
        let cold = in_place.difference(&plan.pages_of(MEMORY));
        let varying = tiers::input_dependent(profile, &memory.nonzero);
        let tier = rest_of(varying, &cold, misses_read_folios);
        second_tier = Plan { requests: tier }.within(room);
        if !misses_read_folios {
            second_tier = second_tier.chunked(shape.max_request);
        }
    }

    // Who reads around a miss.
    let cold =
        in_place.difference(&plan.pages_of(MEMORY)).difference(&second_tier.pages_of(MEMORY));
    let streamed =
        if disk.has_cheap_folios() { placement::long_runs(&cold) } else { PageSet::default() };
    let followed = |pages: &PageSet| match misses_read_folios {
        true => PageSet::default(),
        false => pages.difference(&streamed),
    };
    MemoryMap {
        plan,
        second_tier,
        cut_bytes,
        private_huge: in_touch_order(tiers::chunks_of(&private_huge).into_iter(), profile),
        shared_huge,
        huge,
        misses_read_folios,
        followed: followed(&in_place),
        unplanned: followed(&cold),
        streamed,
        faults,
        pre_faulted,
        estimate: prices.map(|_| estimate),
    }
}

/// Requests for what is `cold` in `chunks`, in their order.
fn rest_of(chunks: Vec<PageRange>, cold: &PageSet, as_folios: bool) -> Vec<Request> {
    let has_cold_pages = dense_chunks(cold, 1);
    let mut requests = Vec::new();
    for chunk in chunks.into_iter().filter(|chunk| has_cold_pages.contains(chunk.start)) {
        let request = |method| move |pages| Request { file: MEMORY, pages, method };
        match as_folios {
            true => requests.push(request(Method::HugeFolio)(chunk)),
            false => requests.extend(cold.within(chunk).map(request(Method::Readahead))),
        }
    }
    requests
}
