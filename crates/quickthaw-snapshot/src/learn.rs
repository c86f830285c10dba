//! Decides what one restore is used for, and keeps what it has shown.
//!
//! A snapshot's first restore is recorded, and its loading set is built afterwards. Later ones are only
//! watched for [drift](crate::drift). A snapshot with an [ancestor](crate::lineage) may well be restored
//! just once, so it borrows that profile, and is recorded only when it comes again.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{Choice, Recording};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir, remove_unfinished, unix_time};

use crate::drift::Drift;
use crate::error::other;
use crate::ledger::{Failure, Ledger};
use crate::lineage::{Id, Inheritance, Lineage};
use crate::observe::Observed;
use crate::place::{Key, learned_dirs};
use crate::snapshot::auto;
use crate::{Action, Outcome, Result, Snapshot};

/// Locked by the one process that records or builds.
pub const LEARNING: &str = "learning";

/// A build that has failed, as on a full disk, is not tried again for this long.
const RETRY_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    File,
    Uffd,
}

/// Whose profile a restore starts from.
#[derive(Debug)]
enum ProfileSource {
    None,
    Own,
    Inherited { ancestor: Key, dir: PathBuf, profile: Profile },
}

/// The learning that goes with one restore.
#[derive(Debug)]
pub struct Learner {
    pub snapshot: Snapshot,
    pub warnings: Vec<String>,
    backend: Backend,
    /// The memory file when the restore began.
    stamp: Stamp,
    source: ProfileSource,
    drift: Drift,
    /// Held if this restore is recorded.
    lock: Option<File>,
    /// Whether this very memory file is likely to be restored again.
    is_worth_building: bool,
    generation: Option<Id>,
}

impl Learner {
    pub fn begin(snapshot: &Snapshot, pid: u32, backend: Backend) -> Result<Self> {
        let mut snapshot = snapshot.clone();
        if !snapshot.is_dir_chosen && !snapshot.dir.exists() {
            snapshot.dir = Key::of(snapshot.state.digest).dir()?;
        }
        let stamp = Stamp::read(&snapshot.files.memory)?;
        let ledger = snapshot.ledger();
        let mut learner = Self {
            snapshot: snapshot.restored_by(pid),
            warnings: ledger.iter().flat_map(|l| &l.failure).map(|f| f.reason.clone()).collect(),
            backend,
            stamp,
            source: ProfileSource::None,
            drift: ledger.as_ref().map_or(Drift::default(), |ledger| ledger.drift),
            lock: None,
            is_worth_building: ledger.as_ref().is_some_and(|ledger| ledger.stamp == stamp),
            generation: None,
        };
        // Then the stored plan is used, and loading the profile would only take time.
        let is_built =
            |ledger: &Ledger| backend == Backend::File && ledger.is_built && ledger.stamp == stamp;
        let wants_recording = if ledger.as_ref().is_some_and(is_built) || snapshot.profile().is_ok()
        {
            learner.source = ProfileSource::Own;
            let lacks_writes = backend == Backend::File && ledger.is_some_and(|l| l.lacks_writes);
            lacks_writes || learner.drift.is_due()
        } else {
            let is_repeated = learner.inherit();
            learner.is_worth_building = is_repeated.unwrap_or(true);
            learner.is_worth_building || learner.drift.is_due()
        };
        if wants_recording {
            learner.start_recording();
        }
        Ok(learner)
    }

    /// Takes an ancestor's profile, and returns whether this snapshot was restored before. `None` if
    /// there is no such profile.
    fn inherit(&mut self) -> Option<bool> {
        let lineage = lineage()?;
        let earlier = lineage.get(Id(self.key().0));
        let parent = || {
            lineage.get(Id::in_file(&self.snapshot.files.memory).or_log("read the generation ID")?)
        };
        let Inheritance { ancestor, drift } = earlier.or_else(parent)?;
        let dir = ancestor.dir().ok()?;
        let profile = Profile::load(&dir.join(Recording::Exact.file_name()));
        let profile = profile.or_log("load an ancestor's profile").filter(|profile| {
            profile.files.first().is_some_and(|memory| memory.identity.size == self.stamp.size)
        })?;
        self.source = ProfileSource::Inherited { ancestor, dir, profile };
        self.drift = drift;
        Some(earlier.is_some())
    }

    fn start_recording(&mut self) {
        match self.try_lock() {
            Ok(lock) => self.lock = lock,
            Err(error) => {
                let dir = self.snapshot.dir.display();
                self.warnings
                    .push(format!("nothing can be learnt, because {dir} takes no data: {error}"));
            }
        }
    }

    /// `None` if another process is at work.
    fn try_lock(&self) -> std::io::Result<Option<File>> {
        create_private_dir(&self.snapshot.dir)?;
        let path = self.snapshot.dir.join(LEARNING);
        let mut lock = File::options().write(true).create(true).truncate(false).open(path)?;
        if lock.try_lock().is_err() {
            return Ok(None);
        }
        // A recording that could not be saved would only slow the guest down.
        lock.set_len(0)?;
        lock.write_all(&[0; 64 << 10])?;
        lock.set_len(0)?;
        Ok(Some(lock))
    }

    fn key(&self) -> Key {
        Key::of(self.snapshot.state.digest)
    }

    pub fn action(&self) -> Action {
        match self.source {
            _ if self.lock.is_some() => Action::Recorded,
            ProfileSource::None => Action::None,
            ProfileSource::Own => Action::Loaded,
            ProfileSource::Inherited { .. } => Action::Inherited,
        }
    }

    /// Puts the action into `outcome`, with the reason if there is nothing to do.
    pub fn report_action(&self, outcome: &mut Outcome) {
        match (self.action(), self.warnings.last()) {
            (Action::None, Some(warning)) => outcome.skip(warning),
            (Action::None, None) => outcome.skip("another restore is being recorded"),
            (action, _) => outcome.action = action,
        }
    }

    pub fn profile(&self) -> Option<Profile> {
        match &self.source {
            ProfileSource::None => None,
            ProfileSource::Own => self.snapshot.profile().or_log("load the profile"),
            ProfileSource::Inherited { profile, .. } => Some(profile.clone()),
        }
    }

    /// `auto` with these settings. If the stored profile is damaged, this restore is recorded.
    pub fn recipe(&mut self, settings: &str) -> Result<Recipe> {
        match &self.source {
            ProfileSource::None => Ok(Recipe::default()),
            ProfileSource::Own => {
                let recipe = self.snapshot.recipe(settings)?;
                if recipe.load.is_none() {
                    self.warnings.extend(recipe.warnings.clone());
                    self.source = ProfileSource::None;
                    if self.lock.is_none() {
                        self.start_recording();
                    }
                }
                Ok(recipe)
            }
            ProfileSource::Inherited { profile, .. } => {
                let strategy = auto(&format!("{settings},packed=off"))?;
                strategy.recipe_from(&self.engine()?, profile).map_err(other)
            }
        }
    }

    /// An ancestor's directory has the figures of this host, and a loading set of other memory.
    pub fn engine(&self) -> Result<quickthaw_restore::Snapshot> {
        let ProfileSource::Inherited { dir, .. } = &self.source else {
            return self.snapshot.engine();
        };
        Ok(quickthaw_restore::Snapshot {
            derived: dir.clone(),
            ..self.snapshot.engine_unsurveyed()?
        })
    }

    /// Call it once the guest runs, since a snapshot of it may follow at any moment.
    pub fn note_generation(&mut self, memory: &GuestMemory) {
        self.generation = Id::in_guest(memory).or_log("read the generation ID");
        self.update_lineage();
    }

    /// Tells later snapshots of this VM which profile to start from.
    fn update_lineage(&self) {
        let (ancestor, dir) = match &self.source {
            ProfileSource::Inherited { ancestor, dir, .. } => (*ancestor, dir),
            ProfileSource::None | ProfileSource::Own => (self.key(), &self.snapshot.dir),
        };
        File::open(dir).and_then(|dir| dir.set_modified(SystemTime::now())).or_log("note a use");
        let Some(lineage) = lineage() else { return };
        if let Some(link) = ancestor.dir().ok().filter(|link| !link.exists() && dir.exists()) {
            let target = std::path::absolute(dir);
            target
                .and_then(|target| std::os::unix::fs::symlink(target, link))
                .or_log("link to the data");
        }
        let seen = (ancestor != self.key()).then_some(Id(self.key().0));
        for id in self.generation.into_iter().chain(seen) {
            lineage.set(id, Inheritance { ancestor, drift: self.drift }).or_log("note the lineage");
        }
    }

    pub fn keep_recording(&mut self, recorder: &str, observed: &Observed) -> Result<()> {
        let is_own = matches!(self.source, ProfileSource::Own);
        self.drift.note_recording();
        let drift = self.drift;
        self.snapshot.update_ledger(|ledger| {
            ledger.drift = drift;
            ledger.lacks_writes = self.backend == Backend::Uffd && (ledger.lacks_writes || !is_own);
        })?;
        self.snapshot.save_run(recorder, observed)?;
        self.is_worth_building |= is_own;
        self.source = ProfileSource::Own;
        self.update_lineage();
        Ok(())
    }

    /// For a restore that was not recorded.
    pub fn keep_drift(&mut self, loaded_bytes: u64, missed_bytes: u64) {
        let note = |drift: &mut Drift| drift.note_restore(loaded_bytes, missed_bytes);
        note(&mut self.drift);
        if matches!(self.source, ProfileSource::Own) {
            self.snapshot.update_ledger(|ledger| note(&mut ledger.drift)).or_log("note the drift");
        }
        self.update_lineage();
    }

    /// Builds the loading set, if that is still to do and nobody else does it. It may take seconds.
    pub fn build(mut self) -> Result<()> {
        let has_failed = |ledger: &Ledger| {
            let is_recent = |at: u64| unix_time().as_secs().abs_diff(at) < RETRY_AFTER.as_secs();
            ledger.failure.as_ref().is_some_and(|failure| is_recent(failure.unix_seconds))
        };
        let is_due = |snapshot: &Snapshot| {
            snapshot.ledger().is_some_and(|ledger| !ledger.is_built && !has_failed(&ledger))
        };
        if !matches!(self.source, ProfileSource::Own) || !is_due(&self.snapshot) {
            return Ok(());
        }
        let was_recorded = self.lock.is_some();
        let Some(_lock) = self.lock.take().or_else(|| self.try_lock().or_log("lock the data")?)
        else {
            return Ok(());
        };
        let memory = &self.snapshot.files.memory;
        let is_unchanged = || {
            Stamp::read(memory).is_ok_and(|now| now == self.stamp)
                && memory.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
        };
        if !self.is_worth_building || !is_unchanged() || !is_due(&self.snapshot) {
            // Its descendants need the figures of this host, which take no reading of all memory.
            return if was_recorded {
                self.decide(&self.snapshot.engine_unsurveyed()?)
            } else {
                Ok(())
            };
        }
        let built = self.survey_and_pack();
        if is_unchanged() {
            self.snapshot.update_ledger(|ledger| {
                ledger.is_built = built.is_ok() && ledger.stamp == self.stamp;
                ledger.failure = built.as_ref().err().map(|error| Failure {
                    unix_seconds: unix_time().as_secs(),
                    reason: format!("the loading set could not be built: {error}"),
                });
            })?;
        }
        built
    }

    fn decide(&self, engine: &quickthaw_restore::Snapshot) -> Result<()> {
        let path = engine.profile_path(Recording::Exact);
        // The memory file may be a later snapshot's by now, which the figures of the host suit as well.
        let profile = Profile::load(&path).map_err(other)?;
        Choice::decide(engine, &profile).and_then(|choice| choice.store(engine)).map_err(other)
    }

    fn survey_and_pack(&self) -> Result<()> {
        let _lock = self.snapshot.lock()?;
        remove_unfinished(&self.snapshot.dir).or_log("remove what a killed learner has left");
        // Descendants can use the profile from here on.
        self.decide(&self.snapshot.engine_unsurveyed()?)?;
        let engine = self.snapshot.engine_with(self.snapshot.survey()?.memory);
        self.decide(&engine)?;
        match self.backend {
            Backend::File => auto("packed=on")?.prepare(&engine).map_err(other),
            Backend::Uffd => Ok(()),
        }
    }
}

fn lineage() -> Option<Lineage> {
    learned_dirs().and_then(|dir| Lineage::open(&dir)).or_log("open the table of lineages")
}
