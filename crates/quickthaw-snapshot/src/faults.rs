//! A handler for Firecracker's `Uffd` memory back end.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PAGE_SIZE, PageSet};
use quickthaw_restore::MEMORY;
use quickthaw_restore::sets::in_touch_order;
use quickthaw_sys::path_of;
use quickthaw_vm::layout::Piece;
use quickthaw_vm::uffd::{Feed, Pager, Paging, receive_handshake};
use serde::Serialize;

use crate::{ErrorKind, Result, Snapshot};

/// What [`Snapshot::serve_faults`] does besides answering faults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultMode {
    /// Installs the profile's pages ahead of need. Without a usable profile, it is `OnDemand`.
    Prefetch,
    /// Merges the faults of this long, or until the VM ends, into the profile.
    Record(Duration),
    /// Nothing.
    OnDemand,
}

/// What was done for one VM.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Served {
    /// The VMM's process id.
    pub pid: u32,
    /// Faults for which the guest waited on a read of the memory file.
    pub demand_faults: u64,
    /// Installed before the guest asked.
    pub prefetched_bytes: u64,
    /// Given back by the guest's balloon.
    pub discarded_bytes: u64,
    /// What went wrong without harm to the VM.
    pub warnings: Vec<String>,
}

impl Snapshot {
    /// Serves the VM that made `connection` until its VMM exits. Call it on a thread for each VM.
    ///
    /// If this fails, or this process dies, the VMM is killed, since its guest would freeze. That
    /// needs root, or the VMM's own user.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] for a malformed handshake, or a VM with another memory size.
    pub fn serve_faults(&self, connection: &UnixStream, mode: FaultMode) -> Result<Served> {
        let memory = Arc::new(File::open(path_of(&self.files.memory))?);
        let source = receive_handshake(connection, memory.metadata()?.len())
            .map_err(|e| ErrorKind::Vmm.because(e))?;
        let pid = source.pid;
        let mut warnings = Vec::new();
        let mut warn = |error: crate::Error| warnings.push(error.to_string());

        // The pages come through the page cache, so that many VMs read them from disk once.
        let profile =
            (mode == FaultMode::Prefetch).then(|| self.profile().map_err(&mut warn).ok()).flatten();
        let _loading = profile.as_ref().and_then(|_| self.prefetch().map_err(&mut warn).ok());
        let working_set =
            profile.map(|profile| Feed::start(memory.clone(), pieces(&profile, source.granule)));
        let paging = Paging {
            memory,
            working_set: working_set.transpose()?,
            record: matches!(mode, FaultMode::Record(_)),
        };
        let mut pager = Pager::start(source, paging)?;
        if let FaultMode::Record(time) = mode {
            self.learn("userfaultfd", pager.recording_after(time), None).unwrap_or_else(&mut warn);
        }
        let report = pager.wait().map_err(|error| {
            crate::error::other(format_args!("process {pid} was killed: {error}"))
        })?;
        Ok(Served {
            pid,
            demand_faults: report.demand_faults,
            prefetched_bytes: report.prefetched_pages * PAGE_SIZE,
            discarded_bytes: report.discarded_pages * PAGE_SIZE,
            warnings,
        })
    }
}

/// The profile in whole pages of the guest's size, as far as the memory budget goes.
fn pieces(profile: &Profile, granule: u64) -> Vec<Piece> {
    let pages: PageSet =
        profile.extents_of(MEMORY).map(|extent| extent.pages.widened(granule)).collect();
    let ordered = in_touch_order(pages.iter(), profile)
        .into_iter()
        .flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE));
    let mut room = Some(memory_budget());
    let fits = |pages: &quickthaw_prefetch::PageRange| {
        room = room.and_then(|room| room.checked_sub(pages.bytes()));
        room.is_some()
    };
    ordered.take_while(fits).map(Piece::in_place).collect()
}
