//! REAP: a packed working set, read with direct I/O and installed before the guest runs.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::{OrLog, open_direct, path_of};
use quickthaw_vm::Memory;
use quickthaw_vm::uffd::{self, Feed, Paging};

use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::packed::Packed;
use crate::recipe::Recipe;
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

/// Off: every page is served on demand.
const WORKING_SET: Setting = Setting::Switch("working-set");
/// On: the working set is whole pages of 2 MiB, as a guest on hugetlbfs needs. The paper has no such
/// form. Much of such a page is zeros, so those are neither stored nor read.
const HUGE: Setting = Setting::Switch("huge");

#[derive(Debug)]
pub struct Reap;

fn working_set_path(snapshot: &Snapshot, settings: &Settings) -> PathBuf {
    snapshot.derived.join(if is_huge(settings) { "reap-huge.set" } else { "reap.set" })
}

fn is_huge(settings: &Settings) -> bool {
    settings.switch(HUGE) == Some(true)
}

/// The data in each 2 MiB that has a fault. The first page is there in any case, so that a huge page
/// of zeros is installed too.
fn data_of_huge_pages(faults: &PageSet, nonzero: &PageSet) -> PageSet {
    let whole: PageSet = faults.iter().map(|range| range.widened(PAGES_PER_HUGE)).collect();
    let huge_pages = whole.iter().flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE));
    let first_pages = huge_pages.map(|huge| PageRange::single(huge.start));
    whole.intersection(nonzero).iter().chain(first_pages).collect()
}

impl Definition for Reap {
    fn name(&self) -> &'static str {
        "reap"
    }

    fn settings(&self) -> Vec<Setting> {
        vec![WORKING_SET, HUGE]
    }

    fn own_recording(&self, settings: &Settings) -> Option<Recording> {
        settings.is_on(WORKING_SET).then_some(Recording::Faults)
    }

    fn check_host(&self) -> quickthaw_vm::Result<()> {
        uffd::require_permission()
    }

    fn prepare(&self, snapshot: &Snapshot, settings: &Settings) -> Result<()> {
        let Ok(profile) = snapshot.profile(Recording::Faults) else { return Ok(()) };
        let mut pages = profile.pages_of(MEMORY);
        if is_huge(settings) {
            pages = data_of_huge_pages(&pages, &snapshot.memory_seal.nonzero);
        }
        // All of it is installed before the guest runs, so address order costs nothing, and it
        // gives the longest runs for each call.
        let ranges = pages.iter().collect();
        Ok(Packed::ensure(snapshot, &working_set_path(snapshot, settings), ranges)?)
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        let mut recipe = Recipe::default();
        let mut working_set = None;
        if settings.is_on(WORKING_SET) {
            match Packed::open(snapshot, &working_set_path(snapshot, settings)) {
                Ok(packed) => working_set = Some(feed(packed, settings)?),
                Err(error) => recipe = Recipe::fallback(&error),
            }
        }
        let memory = Arc::new(File::open(path_of(&snapshot.files.memory))?);
        Ok(Recipe {
            memory: Memory::Faulted(Paging { memory, working_set, record: false }),
            ..recipe
        })
    }
}

fn feed(packed: Packed, settings: &Settings) -> std::io::Result<Feed> {
    tracing::debug!(bytes = packed.stored().bytes(), "installing the working set");
    let direct = open_direct(&path_of(&packed.file)).or_log("read the working set with direct I/O");
    let file = direct.map_or(packed.file, Arc::new);
    if is_huge(settings) {
        Feed::in_huge_pages(file, &packed.pieces)
    } else {
        Feed::start(file, packed.pieces)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_page_with_a_fault_keeps_all_its_data_and_one_of_zeros_keeps_a_page() {
        let set = |ranges: &[(u64, u64)]| -> PageSet {
            ranges.iter().map(|&(start, end)| PageRange::new(start, end)).collect()
        };
        let (faults, nonzero) = (set(&[(7, 8), (1030, 1031)]), set(&[(100, 110), (500, 600)]));
        let expected = set(&[(0, 1), (100, 110), (500, 512), (1024, 1025)]);
        assert_eq!(data_of_huge_pages(&faults, &nonzero), expected);
    }
}
