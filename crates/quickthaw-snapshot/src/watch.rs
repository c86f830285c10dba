//! Stays with a restore after its load: to report on it, and to learn from it.

use std::thread;
use std::time::{Duration, Instant};

use quickthaw_prefetch::cache::Residency;
use quickthaw_restore::MEMORY;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::{OrLog, join, procfs};
use quickthaw_vm::inject::MemorySource;
use quickthaw_vm::layout::Layout;

use crate::attach::{LAYERED, Layered, Load, Recordable};
use crate::ending::Ending;
use crate::learn::{Backend, Learner};
use crate::marker::JOINED_REASON;
use crate::observe::pages::{Pace, RECORDER, Scans, drop_snapshot_sweep, written_pages};
use crate::observe::{Needs, Observed, Subject};
use crate::shutdown::{is_finishing, unsaved};
use crate::snapshot::CACHE_ONLY;
use crate::{Action, Attachment, Loading, Outcome, Result, Snapshot};

impl Attachment {
    /// Does what [`finish`](Self::finish) does, and then watches the VM for `time` or until it ends.
    ///
    /// `report` is called once, also before an error is returned. With no `time`, it gets no sizes.
    ///
    /// # Errors
    /// As for `finish`.
    pub fn watch(
        self,
        snapshot: Option<&Snapshot>,
        time: Duration,
        report: impl FnOnce(&Outcome),
    ) -> Result<()> {
        self.watch_or_learn(snapshot, time, false, report)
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
        self.watch_or_learn(snapshot, time, true, report)
    }

    fn watch_or_learn(
        self,
        snapshot: Option<&Snapshot>,
        time: Duration,
        learns: bool,
        report: impl FnOnce(&Outcome),
    ) -> Result<()> {
        let mut watch =
            Watch { time, learner: None, outcome: Outcome { pid: self.pid, ..Outcome::default() } };
        let result = match self.run_to_load(snapshot) {
            Ok(Some((load, snapshot))) => watch.restore(load, &snapshot, learns),
            Ok(None) => {
                watch.explain_no_mapping();
                Ok(())
            }
            Err(error) => Err(error),
        };
        let Watch { learner, mut outcome, .. } = watch;
        outcome.warnings.extend(learner.iter().flat_map(|learner| learner.warnings.clone()));
        if let Err(error) = &result {
            outcome.skip(error);
        }
        report(&outcome);
        result?;
        learner.map_or(Ok(()), Learner::build)
    }
}

/// One restore with the `File` back end, from its load to its report.
struct Watch {
    time: Duration,
    learner: Option<Learner>,
    outcome: Outcome,
}

impl Watch {
    /// A boot needs no layers. A restore that gets none is worth a warning.
    fn explain_no_mapping(&mut self) {
        let source = MemorySource::of(self.outcome.pid);
        let reason = match source.or_log("tell whether Firecracker loads a snapshot") {
            None | Some(MemorySource::Anonymous) => {
                tracing::debug!("Firecracker boots a guest");
                return self.outcome.skip("Firecracker boots a guest");
            }
            Some(MemorySource::File(path)) => {
                format!("this Firecracker maps {} in a way that is not supported", path.display())
            }
            Some(MemorySource::Userfaultfd) => {
                "Firecracker uses the Uffd back end, which `quickthaw snapshot serve-uffd` can serve".into()
            }
        };
        self.outcome.warnings.push(format!("no layers and no prefetching: {reason}"));
        self.outcome.skip(reason);
    }

    fn restore(&mut self, load: Load, snapshot: &Snapshot, learns: bool) -> Result<()> {
        self.outcome.memory = Some(snapshot.memory_path.display().to_string());
        if !learns || snapshot.is_being_recorded() {
            let snapshot = snapshot.restored_by(load.pid);
            let recipe = snapshot.layered_recipe()?;
            if recipe.load.is_none() {
                self.outcome.skip(JOINED_REASON);
                return load.layer(recipe).map(drop);
            }
            self.outcome.action = Action::Loaded;
            self.count_misses(&snapshot, load.layer(recipe)?);
            return Ok(());
        }
        let learner = self.learner.insert(Learner::begin(snapshot, load.pid, Backend::File)?);
        let settings = if learner.action() == Action::Recorded { CACHE_ONLY } else { LAYERED };
        let recipe = learner.recipe(settings)?;
        let snapshot = learner.snapshot.clone();
        learner.report_action(&mut self.outcome);
        if self.outcome.action == Action::Recorded {
            return self.record(&snapshot, load, recipe);
        }
        // Even if nothing is loaded, its snapshots can inherit the profile that someone else records.
        self.count_misses(&snapshot, load.layer(recipe)?);
        Ok(())
    }

    fn record(&mut self, snapshot: &Snapshot, load: Load, mut recipe: Recipe) -> Result<()> {
        let _unsaved = unsaved();
        let subject = Subject { pid: load.pid, snapshot, started: Instant::now() };
        // The guest will not have to wait for these. Listing them takes as long as Firecracker's load.
        let file = snapshot.files.memory.clone();
        let cached = thread::Builder::new().spawn(move || Residency::of(&file)?.all())?;
        let loading = Loading::start(&mut recipe)?;
        let Recordable { single, memory, vmm_pages } = load.map_single_pages()?;
        let ending = Ending::of(subject.pid)?;
        self.learner.iter_mut().for_each(|learner| learner.note_generation(&memory));

        // A VM may be loaded long before it is resumed.
        let has_run = |pages| pages > vmm_pages;
        let mut resumed = None;
        // After a full snapshot all pages are mapped, and its first restore may be waiting for this.
        let all_pages: u64 = single.regions.iter().map(|region| region.pages.len()).sum();
        let is_done = |pages| {
            let is_late =
                has_run(pages) && resumed.get_or_insert_with(Instant::now).elapsed() >= self.time;
            is_late || pages == all_pages || is_finishing()
        };
        let mut observed =
            subject.beside(&ending, Needs { drives: true, last_look: true }, || {
                let scans = Scans {
                    memory: &memory,
                    ending: &ending,
                    started: subject.started,
                    pace: Pace::Ordering(&snapshot.files.memory),
                };
                let mut touches = scans.run(is_done);
                drop_snapshot_sweep(&mut touches, subject.pid, &snapshot.files.memory)?;
                let cached = join(cached).or_log("see which pages are cached").unwrap_or_default();
                let written = written_pages(&memory, &snapshot.files.memory, &cached);
                Ok(Observed { touches, written, ..Observed::default() })
            })?;
        observed.caveats.extend(single.refusal.as_ref().map(|refusal| {
            format!("the recording also holds up to 15 cached neighbours of each page, because it needs Linux 6.7 and userfaultfd to be exact: {refusal}")
        }));
        drop(single);

        let loaded = loading.loaded(&Layout::default(), snapshot.engine_unsurveyed()?.packed_id());
        let run = observed.to_profile(RECORDER, &snapshot.files.state)?;
        self.outcome.loaded_bytes = loaded.bytes;
        self.outcome.missed_bytes = loaded.missed_of(&run);
        self.outcome.wasted_bytes = loaded.wasted_on(&run);
        if !has_run(run.pages_of(MEMORY).pages()) {
            self.outcome.skip("the guest never ran");
            return Ok(());
        }
        self.outcome.warnings.extend(observed.caveats.clone());
        self.learner.iter_mut().try_for_each(|learner| learner.keep_recording(RECORDER, &observed))
    }

    /// The VM has its layers whatever happens here.
    fn count_misses(&mut self, snapshot: &Snapshot, layered: Layered) {
        if self.time.is_zero() {
            return layered.loading.wait();
        }
        if self.try_to_count(snapshot, &layered).or_log("count the guest's misses") != Some(true) {
            layered.loading.wait();
        }
    }

    /// Returns whether the VM has ended.
    fn try_to_count(&mut self, snapshot: &Snapshot, layered: &Layered) -> Result<bool> {
        let Layered { loading, layout, regions } = layered;
        let subject = Subject { pid: self.outcome.pid, snapshot, started: Instant::now() };
        let ending = Ending::of(subject.pid)?;
        let memory = GuestMemory::open(subject.pid, regions.clone())?;
        let is_done = || is_finishing() || subject.started.elapsed() >= self.time;
        if !ending.wait_for_vcpus(&is_done) {
            return Ok(false);
        }
        self.learner.iter_mut().for_each(|learner| learner.note_generation(&memory));
        if self.outcome.action == Action::None {
            return Ok(false);
        }

        let read_before = procfs::read_bytes(subject.pid);
        let mut read_bytes = 0;
        let mut has_ended = false;
        let observed = subject.beside(&ending, Needs { drives: false, last_look: true }, || {
            let scans = Scans {
                memory: &memory,
                ending: &ending,
                started: subject.started,
                pace: Pace::Counting,
            };
            let mut touches = scans.run(|_| is_done());
            let scanned = touches.len();
            drop_snapshot_sweep(&mut touches, subject.pid, &snapshot.files.memory)?;
            if touches.len() == scanned {
                read_bytes = procfs::read_bytes(subject.pid).saturating_sub(read_before);
            }
            has_ended = ending.wait(Duration::ZERO);
            Ok(Observed { touches, ..Observed::default() })
        })?;

        let loaded = loading.loaded(layout, snapshot.engine_unsurveyed()?.packed_id());
        let mapped = observed.pages_of(MEMORY);
        let from_file =
            layout.file_backed.as_ref().map_or(mapped.clone(), |set| set.intersection(&mapped));
        let profile = match &self.learner {
            Some(learner) => learner.profile(),
            None => snapshot.profile().or_log("load the profile"),
        };
        self.outcome.loaded_bytes = loaded.bytes;
        // Page tables show the misses on a warm cache too. The reads also show those of the drives.
        self.outcome.missed_bytes =
            from_file.difference(&loaded.files[MEMORY]).bytes().max(read_bytes);
        self.outcome.wasted_bytes = loaded.wasted_on(&profile.unwrap_or_default());
        let missed_bytes = self.outcome.missed_bytes;
        self.learner.iter_mut().for_each(|learner| learner.keep_drift(loaded.bytes, missed_bytes));
        Ok(has_ended)
    }
}
