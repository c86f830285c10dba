//! Chooses how each 2 MiB of a guest under KVM is backed, by what this host charges. It is pure.
//!
//! A start takes `max(making the VM, the disk's work, our threads' work) + the guest's faults`.
//! Work that fits beside making the VM is free, so what it is worth is not known beforehand. Several
//! prices for it are tried. At each, every 2 MiB takes its cheapest backing, and the best result wins.

use std::collections::BTreeSet;
use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, tuning};
use quickthaw_vm::costs::Costs;
use serde::{Deserialize, Serialize};

use crate::frames::PageCost;
use crate::snapshot::MEMORY;

/// The shares of its time that work ahead of the guest is charged.
const WORK_PRICES: [f64; 8] = [1.0, 0.8, 0.6, 0.45, 0.33, 0.25, 0.18, 0.12];

#[derive(Clone, Copy, Debug)]
pub struct Prices {
    pub disk: Disk,
    pub costs: Costs,
    /// If pages come from frames.
    pub page_cost: Option<PageCost>,
    /// Clones are many, or memory is short.
    pub must_share: bool,
    pub may_fill: bool,
    pub may_copy: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Backing {
    /// Small pages in the page cache. Those that are written are copied.
    Small,
    /// Small pages, all copied ahead, together with the neighbours that one fault maps.
    Copied,
    SharedHuge,
    PrivateHuge,
}

/// The choice for all of memory.
#[derive(Clone, Debug, Default)]
pub struct Backings {
    /// Whole 2 MiB each.
    pub shared_huge: PageSet,
    pub private_huge: PageSet,
    /// The pages outside those that are wanted, and the part of them that is copied ahead.
    pub small: PageSet,
    pub copied: PageSet,
    /// Gaps between small pages of up to this size cost less to read than another mapping.
    pub bridge: u64,
    pub estimate: Estimate,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Estimate {
    pub reading: Duration,
    pub faults: Duration,
    /// From the start of the VMM's load to the last fault.
    pub total: Duration,
}

/// Times in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
struct Bill {
    disk: f64,
    threads: f64,
    /// What the guest waits for in any case: its faults, and the making of mappings.
    guest: f64,
    private_pages: f64,
}

/// A 2 MiB that holds data, and that the guest touches.
#[derive(Debug)]
struct Chunk {
    pages: PageRange,
    touched: PageSet,
    written: PageSet,
    offers: Vec<(Backing, Bill)>,
}

pub fn weigh(profile: &Profile, nonzero: &PageSet, end: u64, prices: &Prices) -> Backings {
    let touched = profile.pages_of(MEMORY);
    let parts = touched.iter().flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE));
    let chunks: BTreeSet<_> = parts.map(|part| part.widened(PAGES_PER_HUGE)).collect();
    let chunks: Vec<_> = (chunks.into_iter())
        .map(|pages| pages.overlap(PageRange::new(0, end)))
        .filter(|&pages| nonzero.within(pages).next().is_some())
        .map(|pages| {
            let touched: PageSet = touched.within(pages).collect();
            let written = touched.intersection(&profile.files[MEMORY].written);
            let offers = offers(pages, &touched, &written, nonzero, prices);
            Chunk { pages, touched, written, offers }
        })
        .collect();
    let candidates = WORK_PRICES.map(|work_price| choose(&chunks, work_price, prices));
    let best = candidates.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, backings)| backings).unwrap_or_default()
}

fn offers(
    pages: PageRange,
    touched: &PageSet,
    written: &PageSet,
    nonzero: &PageSet,
    prices: &Prices,
) -> Vec<(Backing, Bill)> {
    let Prices { disk, costs, page_cost, .. } = prices;
    let data: PageSet = nonzero.within(pages).collect();
    let reach = |range: PageRange| {
        let reach = tuning::MISS_REACH_PAGES;
        PageRange::new(range.start.saturating_sub(reach), range.end + reach)
    };
    let at_risk = data.intersection(&touched.iter().map(reach).collect());
    let decode_ns = page_cost.map_or(0, |cost| cost.decode_ns);
    let small = |wanted: &PageSet, copied: &PageSet| {
        let shared = touched.difference(copied).pages();
        let pieces = wanted.bridged(prices.bridge(1.0));
        // Frames are mapped as they arrive, beside the rest of the work.
        let mapping_ns = pieces.ranges().len() as u64 * costs.mapping_ns;
        let (beside, before) = if page_cost.is_some() { (mapping_ns, 0) } else { (0, mapping_ns) };
        Bill {
            disk: pieces.pages() as f64 * prices.page_ns(),
            threads: (copied.pages() * costs.copy_ns + pieces.pages() * decode_ns + beside) as f64,
            guest: (shared * costs.fault_ns
                + faults_in(copied, costs.neighbours) * costs.private_fault_ns
                + at_risk.difference(&pieces).pages() * prices.miss_ns()
                + before) as f64,
            private_pages: copied.pages() as f64,
        }
    };
    let mut offers = vec![(Backing::Small, small(touched, written))];
    if prices.may_copy {
        let groups = in_groups(touched, costs.neighbours);
        offers.push((Backing::Copied, small(&groups, &groups)));
    }

    let whole = Bill {
        disk: match page_cost {
            Some(_) => data.pages() as f64 * prices.page_ns(),
            None => nanoseconds(disk.time_to_read(data.ranges().len(), data.bytes())),
        },
        threads: (data.pages() * decode_ns) as f64,
        guest: (costs.fault_ns + 2 * costs.mapping_ns) as f64,
        ..Bill::default()
    };
    let is_whole = pages.len() == PAGES_PER_HUGE;
    if is_whole && costs.has_huge_folios && written.is_empty() {
        // Decoded pages become a shared huge page only by `MADV_COLLAPSE`, which waits for every core.
        // For a long run of dense chunks that wait hides behind the reading of the next.
        let is_collapsed = page_cost.is_some() && touched.pages() < tuning::HUGE_FOLIO_FROM_PAGES;
        let guest =
            whole.guest + if is_collapsed { nanoseconds(tuning::COLLAPSE_TIME) } else { 0.0 };
        offers.push((Backing::SharedHuge, Bill { guest, ..whole }));
    }
    if is_whole && costs.has_huge_pages && prices.may_fill {
        let threads = whole.threads + costs.clear_ns as f64;
        let private_pages = PAGES_PER_HUGE as f64;
        offers.push((Backing::PrivateHuge, Bill { threads, private_pages, ..whole }));
    }
    offers
}

/// The cheapest backings at one price for work, and what they come to.
fn choose(chunks: &[Chunk], work_price: f64, prices: &Prices) -> (f64, Backings) {
    let page_price = match prices.must_share {
        true => (tuning::SHARING_PAGE_PRICE_FAULTS * prices.costs.fault_ns) as f64,
        false => nanoseconds(tuning::PRIVATE_MIB_PRICE) * PAGE_SIZE as f64 / f64::from(1 << 20),
    };
    let price = |Bill { disk, threads, guest, private_pages }| {
        guest + work_price * (disk + threads) + page_price * private_pages
    };
    let mut sum = Bill::default();
    let mut backings = Backings { bridge: prices.bridge(work_price), ..Backings::default() };
    for Chunk { pages, touched, written, offers } in chunks {
        let cheapest = offers.iter().min_by(|a, b| price(a.1).total_cmp(&price(b.1)));
        let (backing, bill) = *cheapest.expect("small pages are always on offer");
        sum.disk += bill.disk;
        sum.threads += bill.threads;
        sum.guest += bill.guest;
        sum.private_pages += bill.private_pages;
        let mut add_small = |wanted: &PageSet, copied: &PageSet| {
            wanted.iter().for_each(|range| backings.small.insert(range.overlap(*pages)));
            copied.iter().for_each(|range| backings.copied.insert(range.overlap(*pages)));
        };
        match backing {
            Backing::Small => add_small(touched, written),
            Backing::Copied => {
                let groups = in_groups(touched, prices.costs.neighbours);
                add_small(&groups, &groups);
            }
            Backing::SharedHuge => backings.shared_huge.insert(*pages),
            Backing::PrivateHuge => backings.private_huge.insert(*pages),
        }
    }
    let total = sum.disk.max(sum.threads).max(prices.costs.creation_ns as f64) + sum.guest;
    let time = |nanoseconds: f64| Duration::from_secs_f64(nanoseconds / 1e9);
    backings.estimate =
        Estimate { reading: time(sum.disk), faults: time(sum.guest), total: time(total) };
    (total + page_price * sum.private_pages, backings)
}

impl Prices {
    /// The disk's time for one page among many.
    fn page_ns(&self) -> f64 {
        let bytes = self.page_cost.map_or(PAGE_SIZE, |cost| cost.stored_bytes);
        nanoseconds(self.disk.time_to_read(0, bytes << 10)) / 1024.0
    }

    /// What it costs, on average, to leave out an untouched page near a touched one. Where a miss reads
    /// a whole folio, it spares the guest as many faults as it takes time.
    fn miss_ns(&self) -> u64 {
        match self.disk.has_cheap_folios() {
            true => 0,
            false => self.disk.latency_us.saturating_mul(1000) / tuning::MISS_ONE_IN,
        }
    }

    /// The widest gap that costs less to load than the mapping and the misses which that saves.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is a ratio")]
    fn bridge(&self, work_price: f64) -> u64 {
        let decode_ns = self.page_cost.map_or(0, |cost| cost.decode_ns);
        let page = (self.page_ns() + decode_ns as f64) * work_price;
        let (mapping, miss) = (self.costs.mapping_ns as f64, self.miss_ns() as f64);
        let within_reach = mapping / (page - miss).max(0.0);
        let beyond = (mapping + miss * (2 * tuning::MISS_REACH_PAGES) as f64) / page;
        (within_reach.min(beyond) as u64).min(PAGES_PER_HUGE)
    }

    /// A 2 MiB of zeros gets a huge page if the guest touches this many pages of it.
    pub fn huge_zeros_from(&self) -> u64 {
        let break_even = self.costs.clear_ns / self.costs.fault_ns + 1;
        if self.must_share { break_even.max(tuning::HUGE_ZEROS_FROM_PAGES) } else { break_even }
    }
}

fn in_groups(pages: &PageSet, size: u64) -> PageSet {
    pages.iter().map(|range| range.widened(size)).collect()
}

/// One for each whole group of `pages`, and one for each other page.
fn faults_in(pages: &PageSet, group: u64) -> u64 {
    let parts = pages.iter().flat_map(|range| range.split_at_multiples(group));
    parts.map(|part| if part.len() == group { 1 } else { part.len() }).sum()
}

fn nanoseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e9
}

#[cfg(test)]
mod tests {
    use quickthaw_prefetch::profile::Extent;

    use super::*;
    use crate::record::file_records;

    const CHUNKS: u64 = 200;

    fn host(fault_us: u64) -> Prices {
        let costs = Costs {
            fault_ns: fault_us * 1000,
            private_fault_ns: fault_us * 1000,
            neighbours: 1,
            copy_ns: 1500,
            clear_ns: 100_000,
            mapping_ns: 2000,
            creation_ns: 1,
            has_huge_pages: true,
            has_huge_folios: true,
            can_pre_fault: false,
        };
        let disk = Disk { latency_us: 200, reads_per_second: 100_000, bytes_per_second: 3 << 30 };
        Prices { disk, costs, page_cost: None, must_share: false, may_fill: true, may_copy: true }
    }

    /// The numbers of shared and private huge pages, if every 2 MiB is used alike.
    fn huge(touched: u64, written: u64, prices: &Prices) -> [u64; 2] {
        let first = |count| (0..CHUNKS).map(move |n| PageRange::new(n * 512, n * 512 + count));
        let touches = first(touched).map(|pages| Extent::touch(MEMORY, pages, Duration::ZERO));
        let mut profile = Profile::from_run("test", file_records(1), touches.collect());
        profile.files[MEMORY].written = first(written).collect();
        let all = PageRange::new(0, CHUNKS * 512);
        let Backings { shared_huge, private_huge, .. } =
            weigh(&profile, &all.into(), all.end, prices);
        [shared_huge, private_huge].map(|set| set.pages() / 512)
    }

    #[test]
    fn the_dearer_a_fault_the_less_of_a_huge_page_has_to_be_touched() {
        for (touched, cheap, dear) in [(10, 0, 0), (80, 0, CHUNKS), (300, CHUNKS, CHUNKS)] {
            assert_eq!(
                [huge(touched, 0, &host(4)), huge(touched, 0, &host(15))],
                [[cheap, 0], [dear, 0]]
            );
            assert_eq!(
                [huge(touched, 2, &host(4)), huge(touched, 2, &host(15))],
                [[0, cheap], [0, dear]]
            );
        }
    }

    #[test]
    fn a_slower_disk_keeps_pages_small() {
        let mut prices = host(15);
        prices.disk.bytes_per_second /= 10;
        assert_eq!(huge(80, 2, &prices), [0, 0]);
    }

    #[test]
    fn frames_make_huge_pages_affordable_on_a_slower_disk() {
        let mut prices = host(15);
        prices.disk.bytes_per_second /= 10;
        let page_cost = Some(PageCost { stored_bytes: 1024, decode_ns: 500 });
        let found = [huge(200, 2, &prices), huge(200, 2, &Prices { page_cost, ..prices })];
        assert_eq!(found, [[0, 0], [0, CHUNKS]]);
    }

    #[test]
    fn the_dearer_a_miss_the_wider_the_gaps_that_are_loaded() {
        let bridge = |latency_us| {
            let disk = Disk { latency_us, reads_per_second: 3000, bytes_per_second: 125_000_000 };
            let page_cost = Some(PageCost { stored_bytes: 1024, decode_ns: 0 });
            Prices { disk, page_cost, ..host(15) }.bridge(1.0)
        };
        assert_eq!([100, 1500, 2500].map(bridge), [0, 2, 24]);
    }

    #[test]
    fn work_that_fits_beside_making_the_vm_is_nearly_free() {
        let mut prices = host(15);
        prices.costs.creation_ns = 1_000_000_000;
        assert_eq!([huge(20, 2, &host(15)), huge(20, 2, &prices)], [[0, 0], [0, CHUNKS]]);
    }

    #[test]
    fn clones_that_must_share_get_a_private_huge_page_only_if_they_write_most_of_it() {
        let prices = Prices { must_share: true, ..host(15) };
        let found = [0, 100, 500].map(|written| huge(500, written, &prices));
        assert_eq!(found, [[CHUNKS, 0], [0, 0], [0, CHUNKS]]);
    }

    #[test]
    fn a_private_huge_page_stands_in_where_the_file_system_has_no_huge_folios() {
        let mut prices = host(15);
        prices.costs.has_huge_folios = false;
        assert_eq!(huge(500, 0, &prices), [0, CHUNKS]);
        prices.costs.has_huge_pages = false;
        assert_eq!(huge(500, 0, &prices), [0, 0]);
    }
}
