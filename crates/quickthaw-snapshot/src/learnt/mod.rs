//! What is learnt about a snapshot, and the [`Learner`], which decides what one restore is used for.
//!
//! A snapshot's first restore is recorded, and its packed copy is [built](build) afterwards. Later ones
//! are only watched for [`Drift`]. A snapshot with an [ancestor](lineage) may well be restored just
//! once, so it borrows that profile, and is recorded only when it comes again.

mod build;
mod digest;
pub mod folders;
pub mod history;
pub mod inspect;
mod lineage;
pub mod location;

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use quickthaw_prefetch::PageSet;
use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::drift::Drift;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{AutoSettings, MEMORY, Recording, Strategy, record};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::limits::memory_budget;
use quickthaw_sys::{OrLog, PrivateDir, join, with_real_paths};
use quickthaw_vm::Memory;
use quickthaw_vm::layout::Layout;
use rustix::fs::OFlags;

use self::history::{History, StoredPath};
use self::lineage::{Id, Inheritance, Lineage};
use self::location::{Key, LEARNING};
use crate::error::During;
use crate::restore::recorder::{Run, is_shutting_down};
use crate::{Action, ErrorKind, Outcome, Result, Snapshot, Step};

/// A recorded guest that has not run for this long was loaded paused, and leaves the lock to others.
const PAUSED_AFTER: Duration = Duration::from_millis(20);

/// A learner shares its VM's memory cgroup. It watches and builds only with this budget for its
/// buffers, and for the tiny VM that measures the host.
const LEAST_BUDGET_BYTES: u64 = 48 << 20;

const BUSY: &str = "another restore is being recorded";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    File,
    Uffd,
}

/// What the operator has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Idle,
    /// Load the snapshot's own profile, and store nothing.
    Load,
    /// Record this restore, and load nothing.
    Record,
    Learn,
}

/// What a plan is for.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    Layers,
    /// Layers from an ancestor's profile. Such a snapshot has a memory file of its own, and is mostly
    /// restored once, so it gets no private memory that stock Firecracker would not give it.
    Inherited,
    CacheOnly,
    /// Filling the page cache for a userfaultfd's installer.
    Faults,
}

/// The operator's settings, with those that the use demands. No follower runs, since the VM outlives us.
pub fn strategy_for(usage: Use, given: AutoSettings) -> Strategy {
    let layers = AutoSettings { packed: given.packed.or(Some(true)), follow: Some(false), ..given };
    let in_place = AutoSettings { packed: Some(false), compressed: false, ..layers };
    let unmapped = AutoSettings { populate: false, private_huge: false, ..in_place };
    Strategy::from(match usage {
        Use::Layers => layers,
        Use::Inherited => AutoSettings { weigh: false, copy_ahead: false, ..in_place },
        Use::CacheOnly => AutoSettings { regions: false, share: Some(true), ..unmapped },
        Use::Faults => AutoSettings { weigh: false, ..unmapped },
    })
}

/// Whose profile a restore starts from.
#[derive(Debug)]
enum Origin {
    None,
    Own,
    Inherited { ancestor: Key, dir: PrivateDir, profile: Profile },
}

/// The learning that goes with one restore.
#[derive(Debug)]
pub struct Learner {
    pub snapshot: Snapshot,
    pub warnings: Vec<String>,
    pub is_recording: bool,
    /// [`Snapshot::record`] is at work, so this restore must read no page that its guest does not touch.
    pub joins_recording: bool,
    mode: Mode,
    backend: Backend,
    /// Why nothing is done.
    reason: Option<String>,
    /// The memory file when the restore began.
    stamp: Stamp,
    origin: Origin,
    drift: Drift,
    /// On [`LEARNING`].
    lock: Option<File>,
    /// Whether this very memory file is taken to be a template.
    expects_more_restores: bool,
    generation: Option<Id>,
    cached: Option<JoinHandle<io::Result<PageSet>>>,
    /// The guest is watched for `time` from `started`, which waits for a recorded guest to run.
    started: Instant,
    time: Duration,
    has_run: bool,
}

impl Learner {
    pub fn begin(
        mut snapshot: Snapshot,
        pid: u32,
        backend: Backend,
        mode: Mode,
        time: Duration,
    ) -> Result<Self> {
        if mode == Mode::Learn && !snapshot.is_dir_chosen && snapshot.dir.handle().is_err() {
            snapshot.dir = Arc::new(snapshot.key().dir().during(Step::Open)?);
        }
        let snapshot = snapshot.restored_by(pid);
        let mut learner = Self {
            joins_recording: snapshot.join_recording(),
            stamp: snapshot.stamp()?,
            snapshot,
            warnings: Vec::new(),
            is_recording: mode == Mode::Record,
            mode,
            backend,
            reason: None,
            origin: Origin::None,
            drift: Drift::default(),
            lock: None,
            expects_more_restores: false,
            generation: None,
            cached: None,
            started: Instant::now(),
            time,
            has_run: false,
        };
        match mode {
            Mode::Record => {}
            _ if learner.joins_recording => {
                learner.give_up("`quickthaw snapshot record` is recording the snapshot");
            }
            Mode::Idle => learner.give_up("pages are served on demand"),
            // The `File` back end has a stored plan, and loads the profile only if that fails.
            Mode::Load => match (backend == Backend::Uffd).then(|| learner.snapshot.profile()) {
                Some(Err(error)) => learner.warn_and_give_up(error.to_string()),
                _ => learner.origin = Origin::Own,
            },
            Mode::Learn => learner.choose_profile(),
        }
        Ok(learner)
    }

    fn choose_profile(&mut self) {
        let is_file = self.backend == Backend::File;
        let (mut has_plan, mut lacks_writes) = (false, false);
        if let Some(history) = self.snapshot.history() {
            has_plan = is_file && history.is_built && history.stamp == self.stamp;
            lacks_writes = is_file && history.lacks_writes;
            self.drift = history.drift;
            self.warnings.extend(history.failure.map(|failure| failure.reason));
        }
        let wants_recording = if has_plan || self.snapshot.profile().is_ok() {
            self.origin = Origin::Own;
            lacks_writes
        } else {
            self.expects_more_restores = self.inherit().unwrap_or(true);
            self.expects_more_restores
        };
        if wants_recording || self.drift.is_due() && !self.snapshot.has_own_pages {
            self.start_recording();
        }
    }

    /// Takes an ancestor's profile, and returns whether this snapshot was restored before. `None` if
    /// there is no such profile.
    fn inherit(&mut self) -> Option<bool> {
        let lineage = lineage()?;
        let earlier = lineage.get(Id(self.snapshot.key().0));
        let parent = || {
            lineage.get(Id::in_file(&self.snapshot.files.memory).or_log("read the generation ID")?)
        };
        let Inheritance { ancestor, drift } = earlier.or_else(parent)?;
        let dir = ancestor.dir().ok()?;
        let profile = Profile::load(&dir.path().ok()?.join(Recording::Exact.file_name()));
        let profile = profile.or_log("load an ancestor's profile").filter(|profile| {
            profile.files.first().is_some_and(|memory| memory.identity.size == self.stamp.size)
        })?;
        self.origin = Origin::Inherited { ancestor, dir, profile };
        self.drift = drift;
        Some(earlier.is_some())
    }

    fn start_recording(&mut self) {
        if !self.has_room() {
            return self.warnings.push("nothing can be learnt, because memory is short".into());
        }
        self.is_recording = self.take_lock().unwrap_or_else(|error| {
            let dir = self.snapshot.dir.name().display();
            self.warnings
                .push(format!("nothing can be learnt, because {dir} takes no data: {error}"));
            false
        });
        if self.is_recording && self.backend == Backend::File {
            // Listing them takes as long as Firecracker's load, so it is done beside that.
            let file = self.snapshot.files.memory.clone();
            let list = std::thread::Builder::new().spawn(move || Residency::of(&file)?.all());
            self.cached = list.or_log("list the cached pages");
        }
    }

    /// The pages that were in the page cache when the recording began.
    pub fn cached_pages(&mut self) -> PageSet {
        self.cached.take().and_then(|list| join(list).or_log("list pages")).unwrap_or_default()
    }

    pub fn has_room(&self) -> bool {
        // Sets of pages and profiles grow with the guest.
        memory_budget() >= LEAST_BUDGET_BYTES + self.stamp.size / 256
    }

    /// Returns false if another process is at work.
    fn take_lock(&mut self) -> io::Result<bool> {
        if self.lock.is_none() {
            self.snapshot.dir.create()?;
            let mut lock = self.snapshot.dir.open(LEARNING, OFlags::WRONLY | OFlags::CREATE)?;
            if lock.try_lock().is_ok() {
                // A recording that could not be saved would only slow the guest down.
                lock.write_all(&[0; 64 << 10]).and(lock.set_len(0))?;
                self.lock = Some(lock);
            }
        }
        Ok(self.lock.is_some())
    }

    /// From here on, this restore loads nothing and teaches nothing.
    pub fn give_up(&mut self, reason: &str) {
        self.reason.get_or_insert_with(|| reason.into());
        (self.origin, self.is_recording, self.lock) = (Origin::None, false, None);
    }

    fn warn_and_give_up(&mut self, reason: String) {
        self.give_up(&reason);
        self.warnings.push(reason);
    }

    /// Puts the action and the warnings into `outcome`, with the reason if there is nothing to do.
    pub fn report_action(&self, outcome: &mut Outcome) {
        outcome.warnings = self.warnings.iter().map(|warning| with_real_paths(warning)).collect();
        outcome.action = match self.origin {
            _ if self.is_recording => Action::Recorded,
            Origin::Own => Action::Loaded,
            Origin::Inherited { .. } => Action::Inherited,
            Origin::None => {
                let reason = self.reason.as_ref().or(outcome.warnings.last());
                return outcome.skip(reason.cloned().unwrap_or(BUSY.into()));
            }
        };
    }

    pub fn profile(&self) -> Option<Profile> {
        match &self.origin {
            Origin::None => None,
            Origin::Own => self.snapshot.profile().or_log("load the profile"),
            Origin::Inherited { profile, .. } => Some(profile.clone()),
        }
    }

    /// The plan for the `File` back end. If the stored profile is damaged, a learner records anew.
    pub fn recipe(&mut self) -> Result<Recipe> {
        let strategy = |usage| {
            let usage = if self.is_recording { Use::CacheOnly } else { usage };
            strategy_for(usage, self.snapshot.settings)
        };
        match &self.origin {
            Origin::None if self.joins_recording => {
                let layout = Layout { no_readahead: true, ..Layout::default() };
                Ok(Recipe { memory: Memory::Layered(layout), ..Recipe::default() })
            }
            Origin::None => Ok(Recipe::default()),
            Origin::Own => {
                let recipe = strategy(Use::Layers).recipe(&self.engine()?).during(Step::Plan)?;
                if recipe.load.is_none() && self.mode == Mode::Load {
                    self.snapshot.profile()?;
                } else if recipe.load.is_none() {
                    self.warnings.extend(recipe.warnings.clone());
                    (self.origin, self.expects_more_restores) = (Origin::None, true);
                    self.start_recording();
                }
                Ok(recipe)
            }
            Origin::Inherited { profile, .. } => {
                strategy(Use::Inherited).recipe_from(&self.engine()?, profile).during(Step::Plan)
            }
        }
    }

    /// An ancestor's folder has the figures of this host, and a packed copy of other memory.
    pub fn engine(&self) -> Result<quickthaw_restore::Snapshot> {
        let Origin::Inherited { dir, .. } = &self.origin else { return self.snapshot.engine() };
        let derived = dir.path().during(Step::Open)?;
        Ok(quickthaw_restore::Snapshot { derived, ..self.snapshot.engine_without_digest()? })
    }

    /// Whether there is time left to wait for the vCPUs.
    pub fn may_wait(&self) -> bool {
        !is_shutting_down() && self.started.elapsed() < self.time
    }

    /// Whether to go on watching a guest that `has_run` or not. A VM may be loaded long before it is
    /// resumed. It must not keep other clones from being recorded meanwhile.
    pub fn goes_on(&mut self, has_run: bool) -> bool {
        if !self.is_recording || self.has_run {
            return self.may_wait();
        }
        if has_run {
            (self.has_run, self.started) = (true, Instant::now());
            let has_yielded = self.mode == Mode::Learn && self.lock.is_none();
            let is_learnt =
                || matches!(self.origin, Origin::None) && self.snapshot.profile().is_ok();
            if has_yielded && (is_learnt() || !self.take_lock().unwrap_or(false)) {
                self.give_up("another restore was recorded while this VM was paused");
            }
        } else if self.started.elapsed() > PAUSED_AFTER {
            self.lock = None;
        }
        self.is_recording && !is_shutting_down()
    }

    /// Call it once the guest runs, since a snapshot of it may follow at any moment.
    pub fn note_generation(&mut self, memory: Option<&GuestMemory>) {
        self.generation = memory.and_then(|it| Id::in_guest(it).or_log("read the generation ID"));
        self.update_lineage();
    }

    /// Tells later snapshots of this VM which profile to start from, and the collector that it is in use.
    fn update_lineage(&self) {
        let Some(lineage) = (self.mode == Mode::Learn).then(lineage).flatten() else { return };
        let key = self.snapshot.key();
        let (ancestor, dir) = match &self.origin {
            Origin::Inherited { ancestor, dir, .. } => (*ancestor, dir),
            Origin::None | Origin::Own => (key, &*self.snapshot.dir),
        };
        let touch = |name| dir.open(name, OFlags::RDONLY)?.set_modified(SystemTime::now());
        if touch(".").or_log("note a use").is_some() && ancestor == key {
            touch(history::FILE).or_log("note a restore");
            if let Some(link) = key.dir().ok().filter(|link| !link.name().exists()) {
                let link_to = |target| std::os::unix::fs::symlink(target, link.name());
                std::path::absolute(dir.name()).and_then(link_to).or_log("link to the data");
            }
        }
        for id in self.generation.into_iter().chain((ancestor != key).then_some(Id(key.0))) {
            lineage.set(id, Inheritance { ancestor, drift: self.drift }).or_log("note the lineage");
        }
    }

    /// Merges a recorded run into the profile. Of any other, only the sizes count, towards drift.
    pub fn keep(&mut self, run: &Run, loaded_bytes: u64, missed_bytes: u64) -> Result<()> {
        let is_own = matches!(self.origin, Origin::Own);
        if self.is_recording {
            self.warnings.extend(run.caveats.clone());
            self.drift.note_recording();
            self.snapshot.update_history(|history| {
                history.drift = self.drift;
                history.lacks_writes =
                    self.backend == Backend::Uffd && (history.lacks_writes || !is_own);
            })?;
            self.snapshot.save_run(run)?;
            self.expects_more_restores |= is_own;
            self.origin = Origin::Own;
        } else if self.mode == Mode::Learn && !matches!(self.origin, Origin::None) {
            self.drift.note_restore(loaded_bytes, missed_bytes);
            let note =
                |history: &mut History| history.drift.note_restore(loaded_bytes, missed_bytes);
            if is_own && !self.snapshot.has_own_pages {
                self.snapshot.update_history(note).or_log("note the drift");
            }
        }
        if self.mode == Mode::Record && self.is_recording {
            self.snapshot
                .dir
                .lock()
                .during(Step::Store)
                .and_then(|_lock| self.snapshot.decide(true))?;
        }
        self.update_lineage();
        Ok(())
    }
}

impl Snapshot {
    /// Merges one run into the profile. A profile of another snapshot is replaced.
    pub(crate) fn save_run(&self, run: &Run) -> Result<()> {
        let profile = run.to_profile(&self.files.state).during(Step::Record)?;
        // Opening a snapshot reads one page of it, and a restore writes to more than that.
        if profile.pages_of(MEMORY).pages() <= 1 {
            let message = format!("no VM used {} during the recording", self.memory_path.display());
            return Err(Step::Record.error(ErrorKind::Vmm, message));
        }
        self.update_history(|history| {
            history.is_built = false;
            history.drives = run.drives.iter().map(|path| StoredPath::new(path)).collect();
        })?;
        let _lock = self.dir.lock().during(Step::Store)?;
        let runs = self.profile().or_log("add to the earlier profile").into_iter().chain([profile]);
        let engine = self.engine_without_digest()?;
        record::save(&engine, Recording::Exact, runs).during(Step::Store).map(drop)
    }
}

fn lineage() -> Option<Lineage> {
    location::root().and_then(|dir| Lineage::open(&dir)).or_log("open the table of lineages")
}
