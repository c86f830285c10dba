//! What a strategy asks of one restore.

use quickthaw_prefetch::follow;
use quickthaw_prefetch::loader::{Loader, Pace};
use quickthaw_prefetch::plan::Plan;
use quickthaw_vm::Memory;

use crate::decode::Decode;
use crate::observed::Observed;
use crate::populate::Populate;
use crate::snapshot::PlannedFiles;

/// The default is what a stock VMM does.
#[derive(Debug, Default)]
pub struct Recipe {
    pub load: Option<Load>,
    /// The compressed frames among that.
    pub decode: Option<Decode>,
    /// Is told how fast the loading went.
    pub observed: Option<Observed>,
    pub memory: Memory,
    /// What to read around the guest's misses, in place of the kernel's readahead.
    pub follow: Option<follow::Target>,
    /// The faults to take ahead of the guest.
    pub populate: Option<Populate>,
    pub warnings: Vec<String>,
}

impl Recipe {
    /// A stock restore, because a hint is missing or damaged.
    pub(crate) fn fallback(cause: &dyn std::error::Error) -> Self {
        tracing::debug!(%cause, "restoring without prefetching");
        Self { warnings: vec![cause.to_string()], ..Self::default() }
    }
}

/// What to bring into the page cache beside the restore.
#[derive(Debug)]
pub struct Load {
    pub sources: PlannedFiles,
    pub plan: Plan,
    /// What follows the plan, slowly enough to leave the disk to the guest.
    pub when_idle: Plan,
    pub pace: Pace,
}

impl Load {
    pub fn start(self) -> std::io::Result<Loader> {
        tracing::debug!(
            bytes = self.plan.bytes(),
            requests = self.plan.requests.len(),
            threads = self.pace.threads,
            "loading"
        );
        Loader::start_with_idle(self.sources, self.plan, self.when_idle, self.pace)
    }
}
