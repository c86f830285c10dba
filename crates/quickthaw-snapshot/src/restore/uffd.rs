//! A restore with Firecracker's `Uffd` back end. It has the same learner and the same recorder.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::dense_chunks;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::tuning::VMM_TOUCHES;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};
use quickthaw_restore::sets::in_touch_order;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{Choice, FramesForFaults, MEMORY};
use quickthaw_sys::limits::memory_budget;
use quickthaw_sys::{OrLog, path_of};
use quickthaw_vm::foreign::ForeignVmm;
use quickthaw_vm::uffd::{Installer, Pager, Paging, receive_handshake};
use rustix::fs::{Advice, fadvise};
use serde::Serialize;

use super::recorder::{self, Source};
use crate::error::During;
use crate::learnt::{Backend, Learner, Mode, Use, strategy_for};
use crate::{Action, ErrorKind, Loading, Outcome, Result, Snapshot, Step};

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
    /// Records or prefetches, as [`Attachment::learn`](crate::Attachment::learn) does. It watches each VM this long.
    Learn(Duration),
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
    /// What was done.
    pub action: Action,
    /// Why nothing was done.
    pub reason: Option<String>,
    /// What those faults brought in.
    pub missed_bytes: u64,
    /// Installed only because the guest's pages are larger than those of the profile.
    pub wasted_bytes: u64,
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
        // From here on, dropping `source` kills the VMM.
        let source = receive_handshake(connection, self.stamp()?.size)
            .map_err(|error| Step::Serve.error(ErrorKind::Vmm, error))?;
        let (pid, granule, regions) = (source.pid, source.granule, source.regions.clone());
        let memory = Arc::new(File::open(path_of(&self.files.memory)).during(Step::Serve)?);
        let (mode, time) = match mode {
            FaultMode::OnDemand => (Mode::Idle, Duration::ZERO),
            FaultMode::Prefetch => (Mode::Load, Duration::ZERO),
            FaultMode::Record(time) => (Mode::Record, time),
            FaultMode::Learn(time) => (Mode::Learn, time),
        };
        let mut learner = Learner::begin(self.clone(), pid, Backend::Uffd, mode, time)?;
        let mut outcome = Outcome::default();
        if learner.joins_recording {
            fadvise(&memory, 0, None, Advice::Random).or_log("read single pages");
        }
        // No failure but the pager's own may end the VM.
        let profile = learner.profile();
        let ahead = profile.as_ref().map(|profile| work_ahead(&learner, profile, granule, &memory));
        let ahead = ahead.transpose().map_err(|error| learner.warnings.push(error.to_string()));
        let Ahead { loading, installer, installed } = ahead.ok().flatten().unwrap_or_default();
        let paging = Paging { memory, working_set: None, record: !time.is_zero() };
        let mut pager = Pager::start_with(source, paging, installer).during(Step::Serve)?;
        learner.report_action(&mut outcome);

        let mut learn = || {
            let _unsaved = learner.is_recording.then(recorder::hold_shutdown);
            let vmm = ForeignVmm::open(pid).during(Step::Record)?;
            if vmm.wait_for_vcpus(&|| !learner.may_wait()) {
                let guest = GuestMemory::open(pid, regions.clone());
                learner.note_generation(guest.or_log("look at the guest").as_ref());
            }
            let vmm_pages = if granule == 1 { VMM_TOUCHES as u64 } else { 0 };
            let run = super::watch(&vmm, Source::Faults(&mut pager), vmm_pages, &mut learner)?;
            learner.keep(&run, installed.bytes(), run.pages_of(MEMORY).bytes())
        };
        let learnt = if time.is_zero() { Ok(()) } else { learn() };
        drop(pager.recording_after(Duration::ZERO));
        learner.report_action(&mut outcome);
        if let Err(error) = learnt.and_then(|()| learner.build_and_collect()) {
            outcome.warnings.push(error.to_string());
        }

        let killed = |error| Step::Serve.failed(format_args!("process {pid} was killed: {error}"));
        let report = pager.wait().map_err(killed)?;
        drop(loading);
        let touched = profile.map(|profile| profile.pages_of(MEMORY)).unwrap_or_default();
        Ok(Served {
            pid,
            demand_faults: report.demand_faults,
            prefetched_bytes: report.prefetched_pages * PAGE_SIZE,
            discarded_bytes: report.discarded_pages * PAGE_SIZE,
            action: outcome.action,
            reason: outcome.reason,
            missed_bytes: report.demand_pages * PAGE_SIZE,
            wasted_bytes: installed.difference(&touched).bytes(),
            warnings: outcome.warnings,
        })
    }
}

/// What is done before the guest asks.
#[derive(Default)]
struct Ahead {
    loading: Option<Loading>,
    installer: Option<Installer>,
    installed: PageSet,
}

/// The pages come through the page cache, so that many VMs read them from disk once.
fn work_ahead(learner: &Learner, profile: &Profile, granule: u64, memory: &File) -> Result<Ahead> {
    let mut engine = learner.engine()?;
    let ranges = ranges_to_install(profile, granule);
    let installed: PageSet = ranges.clone().into();
    // A recording must see every fault, so nothing is installed for it.
    let uses_frames = learner.snapshot.settings.compressed && !learner.is_recording;
    let frames = uses_frames.then(|| FramesForFaults::open(&engine, &installed, granule)).flatten();
    let framed = frames.as_ref().map(|frames| frames.pages.clone()).unwrap_or_default();

    let nonzero = engine.memory_seal.nonzero.clone();
    let disk = Choice::of(&engine).map_or(Disk::ASSUMED, |choice| choice.disk);
    // Zeros among data are read with it, so that huge folios can form.
    engine.memory_seal.nonzero = dense_chunks(&nonzero, 1);
    let from = if granule > 1 { 1 } else { disk.small_pages_per_folio() };
    let strategy = strategy_for(Use::Faults, learner.snapshot.settings);
    let in_place = in_folios(profile, &framed, from);
    let mut recipe = strategy.recipe_from(&engine, &in_place).during(Step::Plan)?;
    let frames = frames.map(|frames| frames.load_first(&mut recipe));
    let loading = Some(Loading::start(&mut recipe));
    if learner.is_recording {
        return Ok(Ahead { loading, ..Ahead::default() });
    }
    let ranges = ranges.into_iter().flat_map(|range| framed.gaps(range)).collect();
    let reads_folios = granule > 1 || disk.has_cheap_folios();
    let mut installer =
        Installer::new(memory, nonzero, ranges, reads_folios).during(Step::Prefetch)?;
    if let Some(frames) = frames {
        installer = installer.with_frames(frames);
    }
    Ok(Ahead { loading, installer: Some(installer), installed })
}

/// The profile without the `framed` pages, and with all of each 2 MiB of memory in which it then has at
/// least `from` pages.
fn in_folios(profile: &Profile, framed: &PageSet, from: u64) -> Profile {
    let unframed = profile.pages_of(MEMORY).difference(framed);
    let folios = dense_chunks(&unframed, from);
    let widened = profile.extents.iter().flat_map(|&extent| {
        let whole = folios.within(extent.pages.widened(PAGES_PER_HUGE));
        let parts: Vec<_> = match extent.file {
            MEMORY => whole.chain(unframed.within(extent.pages)).collect(),
            _ => vec![extent.pages],
        };
        parts.into_iter().map(move |pages| Extent { pages, ..extent })
    });
    Profile::from_run(&profile.recorder, profile.files.clone(), widened.collect())
}

/// The profile in whole pages of the guest's size, as far as the memory budget goes.
fn ranges_to_install(profile: &Profile, granule: u64) -> Vec<PageRange> {
    let pages: PageSet =
        profile.extents_of(MEMORY).map(|extent| extent.pages.widened(granule)).collect();
    let parts = pages.iter().flat_map(|range| range.split_at_multiples(PAGES_PER_HUGE));
    let mut room = Some(memory_budget());
    let fits = |pages: &PageRange| {
        room = room.and_then(|room| room.checked_sub(pages.bytes()));
        room.is_some()
    };
    in_touch_order(parts, profile).into_iter().take_while(fits).collect()
}
