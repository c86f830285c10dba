//! A handler for Firecracker's `Uffd` memory back end.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_prefetch::budget::memory_budget;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::dense_chunks;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};
use quickthaw_restore::sets::in_touch_order;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{Choice, MEMORY};
use quickthaw_sys::{OrLog, path_of};
use quickthaw_vm::layout::Region;
use quickthaw_vm::uffd::{FaultSource, Installer, Pager, Paging, receive_handshake};
use rustix::fs::{Advice, fadvise};
use serde::Serialize;

use crate::ending::Ending;
use crate::error::other;
use crate::learn::{Backend, Learner};
use crate::marker::JOINED_REASON;
use crate::observe::pages::drop_snapshot_sweep;
use crate::observe::{Needs, Observed, Subject};
use crate::shutdown::{is_finishing, unsaved};
use crate::snapshot::auto;
use crate::{Action, ErrorKind, Loading, Outcome, Result, Snapshot};

const RECORDER: &str = "userfaultfd";

/// How soon the end of a recording is noticed.
const PERIOD: Duration = Duration::from_millis(20);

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
        let memory = Arc::new(File::open(path_of(&self.files.memory))?);
        let source = receive_handshake(connection, memory.metadata()?.len())
            .map_err(|e| ErrorKind::Vmm.because(e))?;
        let FaultSource { pid, granule, .. } = source;
        let regions = source.regions.clone();
        let mut service = Service::new(self, pid, mode);
        if service.joins_recording {
            fadvise(&memory, 0, None, Advice::Random).or_log("read single pages");
        }

        let profile = service.profile();
        let ahead =
            profile.as_ref().and_then(|profile| service.work_ahead(profile, granule, &memory));
        let Ahead { loading, installer, installed } = ahead.unwrap_or_default();
        let paging = Paging { memory, working_set: None, record: service.time.is_some() };
        let mut pager = Pager::start_with(source, paging, installer)?;
        if let Err(error) = service.learn(&mut pager, regions, installed.bytes()) {
            service.outcome.warnings.push(error.to_string());
        }
        let report = pager
            .wait()
            .map_err(|error| other(format_args!("process {pid} was killed: {error}")))?;
        drop(loading);

        let Outcome { action, reason, warnings, .. } = service.outcome;
        let touched = profile.map(|profile| profile.pages_of(MEMORY)).unwrap_or_default();
        Ok(Served {
            pid,
            demand_faults: report.demand_faults,
            prefetched_bytes: report.prefetched_pages * PAGE_SIZE,
            discarded_bytes: report.discarded_pages * PAGE_SIZE,
            action,
            reason,
            missed_bytes: report.demand_pages * PAGE_SIZE,
            wasted_bytes: installed.difference(&touched).bytes(),
            warnings,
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

/// What one VM gets besides the answers to its faults. No failure here may end it.
struct Service {
    snapshot: Snapshot,
    learner: Option<Learner>,
    /// How long its faults are listed.
    time: Option<Duration>,
    joins_recording: bool,
    outcome: Outcome,
}

impl Service {
    fn new(snapshot: &Snapshot, pid: u32, mode: FaultMode) -> Self {
        let mut service = Self {
            snapshot: snapshot.restored_by(pid),
            learner: None,
            time: None,
            joins_recording: snapshot.join_recording(),
            outcome: Outcome { pid, ..Outcome::default() },
        };
        let outcome = &mut service.outcome;
        match mode {
            FaultMode::Record(time) => {
                outcome.action = Action::Recorded;
                service.time = Some(time);
            }
            _ if service.joins_recording => outcome.skip(JOINED_REASON),
            FaultMode::OnDemand => outcome.skip("pages are served on demand"),
            FaultMode::Prefetch => outcome.action = Action::Loaded,
            FaultMode::Learn(time) => match Learner::begin(snapshot, pid, Backend::Uffd) {
                Ok(learner) => {
                    learner.report_action(outcome);
                    outcome.warnings.clone_from(&learner.warnings);
                    service.snapshot = learner.snapshot.clone();
                    service.learner = Some(learner);
                    service.time = Some(time);
                }
                Err(error) => service.give_up(&error),
            },
        }
        service
    }

    fn give_up(&mut self, error: &crate::Error) {
        self.outcome.warnings.push(error.to_string());
        self.outcome.skip(error);
    }

    fn profile(&mut self) -> Option<Profile> {
        match (&self.learner, self.outcome.action) {
            (Some(learner), _) => learner.profile(),
            (None, Action::Loaded) => {
                self.snapshot.profile().map_err(|error| self.give_up(&error)).ok()
            }
            (None, _) => None,
        }
    }

    /// The pages come through the page cache, so that many VMs read them from disk once.
    fn work_ahead(&mut self, profile: &Profile, granule: u64, memory: &File) -> Option<Ahead> {
        let start = || {
            let mut engine =
                self.learner.as_ref().map_or_else(|| self.snapshot.engine(), Learner::engine)?;
            let nonzero = engine.memory_seal.nonzero.clone();
            // Zeros among data are read with it, so that huge folios can form.
            engine.memory_seal.nonzero = dense_chunks(&nonzero, 1);
            let disk = Choice::of(&engine).map_or(Disk::ASSUMED, |choice| choice.disk);
            let from = if granule > 1 { 1 } else { disk.small_pages_per_folio() };
            let strategy = auto("packed=off,populate=off,weigh=off")?;
            let mut recipe =
                strategy.recipe_from(&engine, &in_folios(profile, from)).map_err(other)?;
            let loading = Some(Loading::start(&mut recipe)?);
            // A recording must see every fault.
            if self.outcome.action == Action::Recorded {
                return Ok(Ahead { loading, ..Ahead::default() });
            }
            let ranges = ranges_to_install(profile, granule);
            let installed = ranges.clone().into();
            let installer = Some(Installer::new(memory, nonzero, ranges)?);
            Ok(Ahead { loading, installer, installed })
        };
        start().map_err(|error: crate::Error| self.outcome.warnings.push(error.to_string())).ok()
    }

    fn learn(&mut self, pager: &mut Pager, regions: Vec<Region>, loaded_bytes: u64) -> Result<()> {
        let Some(time) = self.time else { return Ok(()) };
        let is_recorded = self.outcome.action == Action::Recorded;
        let unsaved = is_recorded.then(unsaved);
        let mut observed = self.observe(pager, regions, time)?;
        self.outcome.warnings.append(&mut observed.caveats);
        let Some(mut learner) = self.learner.take() else {
            return self.snapshot.choose_for(&self.snapshot.save_run(RECORDER, &observed)?);
        };
        if is_recorded {
            learner.keep_recording(RECORDER, &observed)?;
        } else if self.outcome.action != Action::None {
            learner.keep_drift(loaded_bytes, observed.pages_of(MEMORY).bytes());
        }
        drop(unsaved);
        learner.build()
    }

    fn observe(
        &mut self,
        pager: &mut Pager,
        regions: Vec<Region>,
        time: Duration,
    ) -> Result<Observed> {
        let subject =
            Subject { pid: self.outcome.pid, snapshot: &self.snapshot, started: Instant::now() };
        let is_done = || is_finishing() || subject.started.elapsed() >= time;
        let ending = Ending::of(subject.pid).or_log("watch the VMM");
        let mut faults = || {
            while !is_done() && ending.as_ref().is_some_and(|ending| !ending.wait(PERIOD)) {}
            let mut touches = pager.recording_after(Duration::ZERO);
            drop_snapshot_sweep(&mut touches, subject.pid, &subject.snapshot.files.memory)?;
            Ok(Observed { touches, ..Observed::default() })
        };
        let Some(running) = ending.as_ref().filter(|ending| ending.wait_for_vcpus(&is_done)) else {
            return Ok(faults()?);
        };
        if let Some(learner) = &mut self.learner
            && let Some(memory) =
                GuestMemory::open(subject.pid, regions).or_log("look at the guest")
        {
            learner.note_generation(&memory);
        }
        let needs = Needs { drives: self.outcome.action == Action::Recorded, last_look: false };
        Ok(subject.beside(running, needs, faults)?)
    }
}

/// The profile with all of each 2 MiB of memory in which it has at least `from` pages.
fn in_folios(profile: &Profile, from: u64) -> Profile {
    let folios = dense_chunks(&profile.pages_of(MEMORY), from);
    let widened = profile.extents.iter().flat_map(|&extent| {
        let whole = folios
            .within(extent.pages.widened(PAGES_PER_HUGE))
            .filter(move |_| extent.file == MEMORY);
        whole.map(move |pages| Extent { pages, ..extent }).chain([extent])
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
