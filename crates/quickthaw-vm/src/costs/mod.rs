//! What this host charges for each way to give a guest a page, measured with a tiny VM.

mod probe;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PAGE_SIZE, cache, to_usize};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::limits::{memory_budget, spare_threads};
use serde::{Deserialize, Serialize};

use self::probe::{Backing, Probe};

/// The result is kept, so each figure is the best of several: a busy moment must not spoil it.
const TRIES: usize = 5;

/// What the probe takes, with its file and KVM's own structures.
const PROBE_BYTES: u64 = 16 << 20;

pub const HUGE_PAGE_SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

/// No KVM maps more pages than this in one fault, short of a huge page.
const MAX_NEIGHBOURS: u64 = 8;
const ISOLATED_PAGES: u64 = PAGES_PER_HUGE / MAX_NEIGHBOURS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Costs {
    /// A guest's first touch of a small page that is in the page cache.
    pub fault_ns: u64,
    /// The same for a small page that the VMM has its own copy of.
    pub private_fault_ns: u64,
    /// How many such pages, in an aligned group, that one fault maps.
    pub neighbours: u64,
    /// Making that copy.
    pub copy_ns: u64,
    /// Getting a cleared huge page.
    pub clear_ns: u64,
    pub mapping_ns: u64,
    /// Making a VM. The VMM waits for that, so the disk can work meanwhile.
    pub creation_ns: u64,
    /// Whether one fault maps a whole huge page of anonymous memory, and one of the page cache.
    pub has_huge_pages: bool,
    pub has_huge_folios: bool,
    /// Whether KVM offers `KVM_PRE_FAULT_MEMORY`.
    pub can_pre_fault: bool,
}

impl Costs {
    /// Takes about 0.2 s, and makes a temporary file of 2 MiB in `dir`.
    pub fn measure(dir: &Path) -> io::Result<Self> {
        // KVM starts a worker thread for each VM.
        if spare_threads() == 0 || memory_budget() < PROBE_BYTES {
            return Err(io::Error::other("the thread or the memory to measure with is lacking"));
        }
        let mut file = tempfile::tempfile_in(dir)?;
        file.write_all(&vec![1; to_usize(PAGES_PER_HUGE * PAGE_SIZE)])?;
        let mut tries = Vec::new();
        for _ in 0..TRIES {
            tries.push(Self::measure_once(&file)?);
        }
        let least = |cost: fn(&Self) -> u64| tries.iter().map(cost).min().unwrap_or(1).max(1);
        let median = |cost: fn(&Self) -> u64| {
            let mut values: Vec<_> = tries.iter().map(cost).collect();
            values.sort_unstable();
            values[TRIES / 2]
        };
        Ok(Self {
            fault_ns: least(|costs| costs.fault_ns),
            private_fault_ns: least(|costs| costs.private_fault_ns),
            neighbours: median(|costs| costs.neighbours),
            copy_ns: least(|costs| costs.copy_ns),
            clear_ns: least(|costs| costs.clear_ns),
            mapping_ns: least(|costs| costs.mapping_ns),
            // It waits for a timer's tick, so its spread is no noise.
            creation_ns: median(|costs| costs.creation_ns),
            has_huge_pages: tries.iter().any(|costs| costs.has_huge_pages),
            has_huge_folios: tries.iter().any(|costs| costs.has_huge_folios),
            can_pre_fault: tries[0].can_pre_fault,
        })
    }

    fn measure_once(file: &File) -> io::Result<Self> {
        let started = Instant::now();
        let mut probe = Probe::new()?;
        let creation_ns = each(started.elapsed(), 1);
        let isolated = |probe: &mut Probe, first| {
            probe
                .touch(first, ISOLATED_PAGES, MAX_NEIGHBOURS)
                .map(|time| each(time, ISOLATED_PAGES))
        };

        cache::release(file)?;
        probe.back(Backing::HugeFolio(file))?;
        let in_huge_folio = isolated(&mut probe, 0)?;
        let clear = probe.back(Backing::HugePage)?;
        let in_huge_page = isolated(&mut probe, 0)?;

        probe.back(Backing::Shared(file))?;
        let fault_ns = isolated(&mut probe, 0)?;
        let copies = probe.back(Backing::Copied(file))?;
        let private_fault_ns = isolated(&mut probe, 0)?;
        // These pages follow the isolated ones. They take no time if those brought them along.
        let has_neighbours = 4 * isolated(&mut probe, 1)? < private_fault_ns;

        Ok(Self {
            fault_ns,
            private_fault_ns,
            neighbours: if has_neighbours { MAX_NEIGHBOURS } else { 1 },
            copy_ns: each(copies, PAGES_PER_HUGE),
            clear_ns: each(clear, 1),
            mapping_ns: each(probe.map_singly(file, ISOLATED_PAGES)?, ISOLATED_PAGES),
            creation_ns,
            has_huge_pages: 4 * in_huge_page < fault_ns,
            has_huge_folios: 4 * in_huge_folio < fault_ns,
            can_pre_fault: probe.can_pre_fault(),
        })
    }
}

fn each(time: Duration, count: u64) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX) / count
}

/// False where huge pages are switched off, for the host or for this process and its children.
pub fn huge_pages_are_on() -> bool {
    let setting = std::fs::read_to_string(HUGE_PAGE_SETTING);
    setting.is_ok_and(|setting| !setting.contains("[never]"))
        && rustix::thread::transparent_huge_pages_are_disabled() != Ok(true)
}

impl Format for Costs {
    const NAME: &'static str = "cost measurement";
    const MAGIC: [u8; 8] = *b"QTFAULTS";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let Self { fault_ns, private_fault_ns, copy_ns, clear_ns, mapping_ns, creation_ns, .. } =
            *self;
        let times = [fault_ns, private_fault_ns, copy_ns, clear_ns, mapping_ns, creation_ns];
        let is_sane = times.iter().all(|time| (1..60_000_000_000).contains(time))
            && [1, MAX_NEIGHBOURS].contains(&self.neighbours);
        if is_sane { Ok(()) } else { Err("a cost is out of range".into()) }
    }
}

impl std::fmt::Display for Costs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let time = Duration::from_nanos;
        write!(
            f,
            "{:.1?} a fault, {:.1?} for {} copied page{}, {:.1?} a copy, {:.0?} a cleared huge page, \
             {:.1?} a mapping",
            time(self.fault_ns),
            time(self.private_fault_ns),
            self.neighbours,
            if self.neighbours == 1 { "" } else { "s" },
            time(self.copy_ns),
            time(self.clear_ns),
            time(self.mapping_ns),
        )
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/costs", Costs::load(&path("v1/costs")));
    }
}
