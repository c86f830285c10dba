//! What an operator is told about one restore.

use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PAGE_SIZE, PageSet};
use quickthaw_sys::envelope::Format;
use quickthaw_vm::layout::{Layered, Layout};
use serde::{Deserialize, Serialize};

/// What Quickthaw did for a restore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Action {
    /// The VM ran as it would have without Quickthaw.
    #[default]
    None,
    /// Its touches were recorded. Any earlier profile was loaded into the page cache meanwhile.
    Recorded,
    /// The snapshot's own profile was loaded.
    Loaded,
    /// The profile of a snapshot that it descends from was loaded.
    Inherited,
}

/// What a VM really got, which may be less than the plan has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Got {
    /// Filled before the guest ran, as private huge pages.
    pub private_huge_bytes: u64,
    /// Mapped from the packed copy, or from its decoded frames.
    pub packed_bytes: u64,
    /// Why it got less than a VM with room to spare.
    pub withheld: Option<String>,
}

impl Got {
    pub(crate) fn of(layout: &Layout, layered: &Layered) -> Self {
        let pieces = layout.packed.iter().flat_map(|(_, pieces)| pieces);
        let planned: PageSet = pieces.map(|piece| piece.pages).collect();
        let mapped = planned.intersection(&layered.regions.iter().map(|it| it.pages).collect());
        Self {
            private_huge_bytes: layered.private_huge_pages as u64 * PAGES_PER_HUGE * PAGE_SIZE,
            packed_bytes: mapped.difference(&layered.left_in_place.clone().into()).bytes()
                + layered.decoded_bytes,
            withheld: layered.withheld.clone(),
        }
    }
}

impl Format for Got {
    const NAME: &'static str = "last restore";
    const MAGIC: [u8; 8] = *b"QTLASTVM";
    const VERSION: u32 = 1;
}

/// How one restore went.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The VMM's process id.
    pub pid: u32,
    /// The memory file, as the VMM names it.
    pub memory: Option<String>,
    /// What was done.
    pub action: Action,
    /// Why nothing was done.
    pub reason: Option<String>,
    /// Of memory and drives, whether or not they were cached already.
    pub loaded_bytes: u64,
    /// What the guest needed beyond that while it was watched, with what the kernel mapped around it.
    pub missed_bytes: u64,
    /// Loaded and not touched. Unless this restore was recorded, that is judged by the profile.
    pub wasted_bytes: u64,
    /// What the VM really got of the plan.
    #[serde(flatten)]
    pub got: Got,
    /// What the user should know, such as why a recording is not exact.
    pub warnings: Vec<String>,
}

impl Outcome {
    pub(crate) fn skip(&mut self, reason: impl ToString) {
        self.action = Action::None;
        self.reason = Some(reason.to_string());
    }
}
