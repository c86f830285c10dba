//! The slow work that follows a recording: the digest, the packed copy, the plan, and holes for zeros.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PageSet, cache, sparse};
use quickthaw_restore::drift::Drift;
use quickthaw_restore::{AutoSettings, Choice, Recording, record};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, path_of, remove_unfinished, unix_time};
use rustix::fs::{FallocateFlags, fallocate};

use super::digest::{changed_at, is_vouched_for};
use super::history::Failure;
use super::lineage::{Id, Inheritance};
use super::location::Key;
use super::{Backend, Learner, Mode, Origin, Use, folders, lineage, strategy_for};
use crate::error::During;
use crate::{ErrorKind, Report, Result, Snapshot, Step};

/// A build that has failed, as on a full disk, is not tried again for this long. A file with several
/// links is hashed again only once its ctime has stood still for as long.
const RETRY_AFTER: Duration = Duration::from_secs(600);

impl Learner {
    /// Builds what the snapshot lacks, and keeps all learnt data within its bound. It may take seconds.
    pub fn build_and_collect(mut self) -> Result<()> {
        if self.mode != Mode::Learn {
            return Ok(());
        }
        let built = self.build();
        let has_grown = self.lock.take().is_some();
        folders::collect(&self.snapshot, has_grown).or_log("collect learnt data");
        built
    }

    fn build(&mut self) -> Result<()> {
        if !matches!(self.origin, Origin::Own) || !self.is_build_due() || !self.has_room() {
            return Ok(());
        }
        if !self.is_worth_building() {
            // Its descendants need the figures of this host, which take no reading of all memory.
            return if self.lock.is_some() { self.snapshot.decide(false) } else { Ok(()) };
        }
        // Another learner may be at work, or may have finished since the check above.
        if !self.take_lock().during(Step::Store)? || !self.is_build_due() {
            return Ok(());
        }
        let built = self.pack();
        if self.is_memory_unchanged() {
            self.snapshot.update_history(|history| {
                history.is_built = built.is_ok();
                history.failure = built.as_ref().err().map(|error| Failure {
                    unix_seconds: unix_time().as_secs(),
                    reason: error.to_string(),
                });
            })?;
        }
        built
    }

    fn is_build_due(&self) -> bool {
        let Some(history) = self.snapshot.history() else { return false };
        let has_just_failed = history.failure.is_some_and(|failure| {
            unix_time().as_secs().abs_diff(failure.unix_seconds) < RETRY_AFTER.as_secs()
        });
        // A plan is for one host and one device. A copy on another device does not replace it.
        let is_current = self.snapshot.engine().is_ok_and(|engine| {
            engine.memory_seal.is_read()
                && (history.stamp != self.stamp
                    || Choice::of(&engine).is_some() && !Choice::is_outdated(&engine))
        });
        !(has_just_failed || history.is_built && is_current)
    }

    /// Whether this very memory file is likely to be restored again, with its digest still current.
    fn is_worth_building(&self) -> bool {
        let Ok(memory) = self.snapshot.files.memory.metadata() else { return false };
        let is_settled = memory.nlink() == 1
            || is_vouched_for(&memory)
            || changed_at(&memory).elapsed().is_ok_and(|age| age > RETRY_AFTER);
        let is_back = |history: super::History| match history.stamp == self.stamp {
            true => is_settled || !history.is_built,
            false => is_settled && self.was_restored_before() == Some(true),
        };
        self.is_memory_unchanged()
            && (self.expects_more_restores || self.snapshot.history().is_some_and(is_back))
    }

    /// Tells a copy that is restored again from one that is made for each VM.
    fn was_restored_before(&self) -> Option<bool> {
        let id = Id(Key::of(blake3::hash(format!("{:?}", self.stamp).as_bytes())).0);
        let (lineage, ancestor) = (lineage()?, self.snapshot.key());
        let was_restored = lineage.get(id).is_some();
        lineage.set(id, Inheritance { ancestor, drift: Drift::default() }).or_log("note a copy")?;
        Some(was_restored)
    }

    fn is_memory_unchanged(&self) -> bool {
        self.snapshot.stamp().is_ok_and(|now| now == self.stamp)
            && self.snapshot.files.memory.metadata().is_ok_and(|memory| memory.nlink() > 0)
    }

    fn pack(&self) -> Result<()> {
        let snapshot = &self.snapshot;
        let lock = snapshot.dir.lock().during(Step::Store)?;
        remove_unfinished(&path_of(&lock)).or_log("remove what a killed learner has left");
        // Descendants can use the profile from here on.
        snapshot.decide(false)?;
        snapshot.decide(true)?;
        // A userfaultfd is served from the page cache, and gains only where the copy has frames.
        let is_slow = |engine| Choice::of(&engine).is_some_and(|it| !it.disk.has_cheap_folios());
        if self.backend == Backend::File || is_slow(snapshot.engine()?) {
            snapshot.write_packed_copy()?;
        }
        folders::check_bound(snapshot)
    }
}

impl Snapshot {
    /// Measures this host, and decides how the profile is to be loaded on it.
    pub(crate) fn decide(&self, hashes_memory: bool) -> Result<()> {
        let engine = match hashes_memory {
            true => self.engine_with(self.update_digest()?.memory)?,
            false => self.engine_without_digest()?,
        };
        // The memory file may be a later snapshot's by now, which the figures of the host suit as well.
        let profile = Profile::load(&engine.profile_path(Recording::Exact)).during(Step::Build)?;
        let choice = Choice::decide(&engine, &profile).during(Step::Build)?;
        choice.store(&engine).during(Step::Store)
    }

    fn write_packed_copy(&self) -> Result<()> {
        let engine = self.engine_with(self.update_digest()?.memory)?;
        strategy_for(Use::Layers, AutoSettings::DEFAULT).prepare(&engine).during(Step::Build)
    }

    /// Turns the memory file's zero pages into holes and, if there is a profile, builds the loading
    /// set that an [`Attachment`](crate::Attachment) maps.
    ///
    /// The file reads the same at every moment, so a crash, hard links and running VMs do no harm.
    /// Nothing may be writing to it. A file that came with holes gets no new ones, because in a
    /// diff snapshot a hole and a zero page mean different things.
    ///
    /// # Errors
    /// [`ErrorKind::NoProfile`] if the profile is damaged or of another snapshot.
    pub fn optimize(&self) -> Result<Report> {
        let _lock = self.dir.lock().during(Step::Store)?;
        let profile = self.profile_if_any()?;
        let before = self.update_digest()?;
        let allocated = sparse::allocated(&self.files.memory).during(Step::Open)?;
        let zeros = allocated.difference(&before.memory.nonzero);
        let memory = self.memory_path.display();
        if before.was_dense && !zeros.is_empty() {
            self.punch(&zeros, before.memory.stamp).map_err(|error| {
                Step::Build.error(ErrorKind::Other, format!("cannot make {memory} sparse: {error}"))
            })?;
        }
        if self.update_digest()?.memory.digest != before.memory.digest {
            let message = format!("something wrote to {memory} meanwhile");
            return Err(Step::Build.error(ErrorKind::BadSnapshot, message));
        }
        if let Some(profile) = profile {
            // The file's mtime has changed, and the profile's quick check goes by that.
            record::save(&self.engine()?, Recording::Exact, [profile]).during(Step::Store)?;
            self.write_packed_copy()?;
        }
        let mut report = self.inspect()?;
        self.release_small_pages();
        if !before.was_dense && !zeros.is_empty() {
            let warning = "the memory file came with holes, so it was given no new ones";
            report.warnings.push(warning.into());
        }
        Ok(report)
    }

    /// Single pages in the page cache would keep huge folios from forming around them.
    pub(crate) fn release_small_pages(&self) {
        cache::release(&self.files.memory).or_log("drop the memory file's cached pages");
    }

    fn punch(&self, zeros: &PageSet, hashed: Stamp) -> io::Result<()> {
        let file = File::options().write(true).open(path_of(&self.files.memory))?;
        if Stamp::read(&file)? != hashed {
            return Err(io::Error::other("it changed while it was being read"));
        }
        for range in zeros.iter() {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fallocate(&file, flags, range.offset(), range.bytes())?;
        }
        file.sync_all()
    }
}
