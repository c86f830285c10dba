//! One restore with Firecracker's `File` back end. [`Attachment::restore`] tells it from start to end.
//!
//! [`vmm`] changes the mappings, [`loading`] fills the page cache, [`recorder`] watches the guest, and a
//! [`Learner`] decides and keeps. [`uffd`] and [`by_hand`] are other fronts on the same parts.

pub mod by_hand;
pub mod drives;
pub mod loading;
pub mod outcome;
pub mod recorder;
pub mod uffd;
mod vmm;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::PageSet;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{AutoSettings, MEMORY};
use quickthaw_sys::OrLog;
use quickthaw_vm::Memory;
use quickthaw_vm::foreign::ForeignVmm;
use quickthaw_vm::inject::{MemorySource, Tracee};
use quickthaw_vm::layout::Layout;

use self::recorder::{Purpose, Run, Source};
use self::vmm::Stopped;
use crate::error::During;
use crate::learnt::{Backend, Learner, Mode};
use crate::named::Sandbox;
use crate::{Action, ErrorKind, Got, Loading, Outcome, Result, Snapshot, Step};

const INEXACT: &str = "the recording also holds up to 15 cached neighbours of each page, because it \
                       needs Linux 6.7 and userfaultfd to be exact";

/// A Firecracker process that is traced while it loads a snapshot.
///
/// Zero regions then become anonymous memory, the loading set is mapped from its own file, pages get
/// the size that costs least, and loading starts. The process may be static, jailed and under its seccomp filter.
///
/// Use it on the thread that made it, and let another thread or process send `/snapshot/load`.
/// Dropping it without [`finish`](Self::finish) lets the process go on unaided.
#[derive(Debug)]
#[must_use = "the process is stopped until `finish` is called"]
pub struct Attachment {
    pid: u32,
    tracee: Tracee,
    dir: Option<PathBuf>,
    settings: AutoSettings,
    _same_thread: std::marker::PhantomData<*const ()>,
}

impl Attachment {
    /// Attaches to a Firecracker that has not loaded a snapshot yet.
    ///
    /// # Errors
    /// If this process may not trace that one. It is then left as it was.
    pub fn new(pid: u32) -> Result<Self> {
        let tracee = Tracee::attach(pid).map_err(|error| {
            Step::Attach.error(ErrorKind::Other, format!("cannot trace process {pid}: {error}"))
        })?;
        let settings = AutoSettings::DEFAULT;
        Ok(Self { pid, tracee, dir: None, settings, _same_thread: std::marker::PhantomData })
    }

    /// Does what [`Snapshot::with_folder`] does, for whichever snapshot the process loads.
    pub fn with_folder(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Some(dir.into()), ..self }
    }

    /// An operator's settings of `auto`. It is for the command line, and not part of the stable API.
    #[doc(hidden)]
    pub fn with_settings(self, settings: AutoSettings) -> Self {
        Self { settings, ..self }
    }

    /// Lets the process run until it has mapped the memory file, and applies the layers. Detaches
    /// before the guest runs.
    ///
    /// Without `snapshot`, it is the one that the process opens.
    /// Returns `None` if the process boots a guest or uses the `Uffd` back end.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] if the process ended during its load.
    /// After any other error it goes on with its own mappings.
    pub fn finish(self, snapshot: Option<&Snapshot>) -> Result<Option<Loading>> {
        let (outcome, time) = (&mut Outcome::default(), Duration::ZERO);
        let restored = self.restore(snapshot, Mode::Load, time, outcome, false, &mut None);
        Ok(restored?.and_then(|(_, loading)| loading))
    }

    /// Does what [`finish`](Self::finish) does, and then watches the VM for `time` or until it ends.
    ///
    /// `report` is called once, also before an error is returned. With no `time`, it gets no sizes.
    ///
    /// For a [checkout](crate::Names::checkout) whose template this host lacks, it returns only when
    /// the VM has ended, since it fetches pages for it. `finish` fetches them all first.
    ///
    /// # Errors
    /// As for `finish`.
    pub fn watch(
        self,
        snapshot: Option<&Snapshot>,
        time: Duration,
        report: impl FnOnce(&Outcome),
    ) -> Result<()> {
        self.restore_and_report(snapshot, Mode::Load, time, report)
    }

    /// Does what [`watch`](Self::watch) does, and whatever the snapshot needs to have a good profile.
    ///
    /// It may record this restore, and may build the loading set after `report`, which takes seconds.
    /// It evicts nothing, and changes neither file. Of many learners, in any processes, one does the work.
    ///
    /// # Errors
    /// As for [`finish`](Self::finish), or if what was learnt cannot be stored.
    pub fn learn(
        self,
        snapshot: Option<&Snapshot>,
        time: Duration,
        report: impl FnOnce(&Outcome),
    ) -> Result<()> {
        self.restore_and_report(snapshot, Mode::Learn, time, report)
    }

    fn restore_and_report(
        self,
        snapshot: Option<&Snapshot>,
        mode: Mode,
        time: Duration,
        report: impl FnOnce(&Outcome),
    ) -> Result<()> {
        let mut outcome = Outcome { pid: self.pid, ..Outcome::default() };
        let mut sandbox = None;
        let mut restored = self.restore(snapshot, mode, time, &mut outcome, true, &mut sandbox);
        match &mut restored {
            Ok(Some((learner, loading))) => {
                if let Some(loading) = loading.take() {
                    loading.wait();
                }
                let is_unpacked = outcome.action == Action::Loaded && outcome.got.packed_bytes == 0;
                if is_unpacked && learner.snapshot.current_digest().is_none() {
                    let reason = "the memory file has not been hashed since its ctime changed";
                    outcome.got.withheld.get_or_insert(reason.into());
                }
            }
            Ok(None) if sandbox.is_some() => outcome.action = Action::Inherited,
            Ok(None) => explain_no_mapping(&mut outcome),
            Err(error) => outcome.skip(error),
        }
        sandbox.iter().for_each(|sandbox| sandbox.wait_until_loaded());
        report(&outcome);
        let finish_sandbox = || sandbox.as_ref().map_or(Ok(()), |sandbox| sandbox.finish());
        let Some((learner, _)) = restored? else { return finish_sandbox() };
        if mode == Mode::Learn && outcome.action == Action::Loaded {
            learner.snapshot.note_last_restore(&outcome.got).or_log("note what the VM got");
        }
        learner.build_and_collect().and(finish_sandbox())
    }

    /// Returns the learner, which may have a build to do, and the loading if the VM still needs it.
    fn restore(
        self,
        given: Option<&Snapshot>,
        mut mode: Mode,
        time: Duration,
        outcome: &mut Outcome,
        may_stay: bool,
        sandbox: &mut Option<Arc<Sandbox>>,
    ) -> Result<Option<(Learner, Option<Loading>)>> {
        // 1. Firecracker runs until it has mapped its memory file, which tells the snapshot.
        let pid = self.pid;
        let Some(mut stopped) = Stopped::at_mmap(pid, self.tracee, may_stay, sandbox)? else {
            return Ok(None);
        };
        if let Some(layout) = sandbox.as_ref().and_then(|sandbox| sandbox.streaming_layout()) {
            return stopped.map_layers(&layout).map(|_| None);
        }
        let mut snapshot = stopped.snapshot(given)?;
        if let Some(dir) = self.dir {
            snapshot = snapshot.with_folder(dir);
        }
        snapshot.settings = self.settings;
        if sandbox.is_some() {
            snapshot.settings.share = Some(true);
            if mode == Mode::Load && snapshot.history().is_none() {
                mode = Mode::Idle;
            }
        }
        outcome.memory = Some(snapshot.memory_path.display().to_string());

        // 2. The learner finds a profile, and decides whether this restore is recorded.
        let mut learner = Learner::begin(snapshot, pid, Backend::File, mode, time)?;
        let mut recipe = learner.recipe()?;
        learner.report_action(outcome);
        let _unsaved = learner.is_recording.then(recorder::hold_shutdown);

        // 3. The loader starts to fill the page cache.
        if let Some(sandbox) = sandbox {
            sandbox.add_to(&mut recipe, learner.is_recording);
        }
        let mut loading = Loading::start(&mut recipe);

        // 4. Guest memory is mapped for a recording or for speed, and Firecracker goes on untraced.
        let mut layout = Layout::default();
        let (regions, vmm_pages, single) = if learner.is_recording {
            let (single, vmm_pages) = stopped.map_single_pages()?;
            learner.warnings.extend(single.refusal.as_ref().map(|it| format!("{INEXACT}: {it}")));
            (single.regions.clone(), vmm_pages, Some(single))
        } else {
            if let Memory::Layered(planned) | Memory::PreferLayered(planned) = recipe.memory {
                layout = planned;
            }
            let layered = stopped.map_layers(&layout)?;
            loading.helpers.watch(Some(pid));
            outcome.got = Got::of(&layout, &layered);
            (layered.regions, 0, None)
        };
        if single.is_none() && (time.is_zero() || !learner.has_room()) {
            return Ok(Some((learner, Some(loading))));
        }

        // 5. The recorder watches the guest. The VM has its mappings, whatever fails from here on.
        let mut has_ended = false;
        let mut watch_and_keep = || {
            let vmm = ForeignVmm::open(pid).during(Step::Record)?;
            let memory = GuestMemory::open(pid, regions.clone()).during(Step::Record)?;
            if !vmm.wait_for_vcpus(&|| !learner.may_wait()) && !learner.is_recording {
                return Ok(());
            }
            // Even if nothing is loaded, its snapshots can inherit the profile that another VM records.
            learner.note_generation(Some(&memory));
            if outcome.action == Action::None {
                return Ok(());
            }
            let run = watch(&vmm, Source::PageTables(&memory), vmm_pages, &mut learner)?;
            has_ended = vmm.wait_for_exit(Duration::ZERO);

            // 6. The run is merged into the profile, or else counts towards drift.
            count(&run, &loading, &layout, &learner, outcome)?;
            learner.keep(&run, outcome.loaded_bytes, outcome.missed_bytes)
        };
        match watch_and_keep() {
            Err(error) if learner.is_recording => return Err(error),
            kept => kept.or_log("count the guest's misses"),
        };
        learner.report_action(outcome);
        Ok(Some((learner, (!has_ended && single.is_none()).then_some(loading))))
    }
}

/// Runs the recorder for as long as the learner wants. The VMM itself has touched `vmm_pages`.
fn watch(
    vmm: &ForeignVmm,
    source: Source<'_>,
    vmm_pages: u64,
    learner: &mut Learner,
) -> Result<Run> {
    let (snapshot, cached) = (learner.snapshot.clone(), learner.cached_pages());
    let reads_around = matches!(source, Source::PageTables(_));
    let purpose = match learner.is_recording {
        true => Purpose::Record { reads_around, cached: &cached },
        false => Purpose::Count,
    };
    let goes_on = |pages| learner.goes_on(pages > vmm_pages);
    let run = recorder::observe(vmm, &snapshot, source, purpose, goes_on).during(Step::Record)?;
    if learner.is_recording && run.pages_of(MEMORY).pages() <= vmm_pages {
        learner.give_up("the guest never ran");
    }
    Ok(run)
}

/// Compares what was loaded with what the guest touched.
fn count(
    run: &Run,
    loading: &Loading,
    layout: &Layout,
    learner: &Learner,
    outcome: &mut Outcome,
) -> Result<()> {
    let snapshot = &learner.snapshot;
    let loaded = loading.loaded(layout, snapshot.engine_without_digest()?.packed_id());
    outcome.loaded_bytes = loaded.bytes;
    if learner.is_recording {
        let profile = run.to_profile(&snapshot.files.state).during(Step::Record)?;
        outcome.missed_bytes = loaded.missed_of(&profile);
        outcome.wasted_bytes = loaded.wasted_on(&profile);
        return Ok(());
    }
    let mut missed: PageSet = run.pages_of(MEMORY).difference(&loaded.files[MEMORY]);
    if let Some(file_backed) = &layout.file_backed {
        missed = missed.intersection(file_backed);
    }
    // Page tables show the misses on a warm cache too. The reads also show those of the drives.
    outcome.missed_bytes = missed.bytes().max(run.read_bytes);
    outcome.wasted_bytes = loaded.wasted_on(&learner.profile().unwrap_or_default());
    Ok(())
}

/// A boot needs no layers. A restore that gets none is worth a warning.
fn explain_no_mapping(outcome: &mut Outcome) {
    let reason = match MemorySource::of(outcome.pid).or_log("tell whether a snapshot is loaded") {
        None | Some(MemorySource::Anonymous) => {
            tracing::debug!("Firecracker boots a guest");
            return outcome.skip("Firecracker boots a guest");
        }
        Some(MemorySource::File(path)) => {
            format!("this Firecracker maps {} in a way that is not supported", path.display())
        }
        Some(MemorySource::Userfaultfd) => {
            "Firecracker uses the Uffd back end, which `quickthaw snapshot serve-uffd` can serve"
                .into()
        }
    };
    outcome.warnings.push(format!("no layers and no prefetching: {reason}"));
    outcome.skip(reason);
}
