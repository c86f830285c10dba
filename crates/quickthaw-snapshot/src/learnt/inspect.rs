//! What is known about a snapshot.

use std::os::unix::fs::MetadataExt;

use quickthaw_html::Page;
use quickthaw_restore::Choice;
use quickthaw_restore::sets::Sets;
use quickthaw_sys::envelope::{self, Format};
use serde::Serialize;

use crate::error::During;
use crate::{Got, Result, Snapshot, Step};

const LAST_RESTORE: &str = "last-restore";

/// A snapshot's pages by kind. The four sets add up to `memory_bytes`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The size of the memory file.
    pub memory_bytes: u64,
    /// The disk space that it takes.
    pub stored_bytes: u64,
    /// Touched by the recorded runs, and not zero.
    pub loading_bytes: u64,
    /// Not touched, and not zero.
    pub cold_bytes: u64,
    /// Touched, and zero.
    pub released_bytes: u64,
    /// Neither touched nor holding data.
    pub unused_bytes: u64,
    /// How many runs the profile was merged from; 0 if there is none.
    pub runs: u32,
    /// Which recorder made the newest run.
    pub recorder: Option<String>,
    /// Whether there is a loading-set file that matches the memory file.
    pub optimized: bool,
    /// How a restore through an [`Attachment`](crate::Attachment) would go, with the reasons.
    pub plan: Vec<String>,
    /// What the last VM that a learner loaded it for really got of that plan.
    pub last_restore: Option<Got>,
    /// What the user should know, though nothing failed.
    pub warnings: Vec<String>,
    #[serde(skip)]
    title: String,
    #[serde(skip)]
    sets: Sets,
}

impl Snapshot {
    /// Describes the snapshot, and writes nothing. It may have to read the whole memory file.
    ///
    /// # Errors
    /// [`ErrorKind::NoProfile`](crate::ErrorKind::NoProfile) if there is a profile that is damaged or
    /// of another snapshot.
    pub fn inspect(&self) -> Result<Report> {
        let mut engine = self.engine()?;
        let optimized = Choice::has_packed_copy(&engine);
        if !engine.memory_seal.is_read() {
            engine.memory_seal = self.read_seal()?;
        }
        let profile = self.profile_if_any()?;
        let sets = Sets::new(profile.as_ref(), &engine.memory_seal);
        let sizes = sets.sizes();
        let metadata = self.files.memory.metadata().during(Step::Open)?;
        Ok(Report {
            memory_bytes: metadata.len(),
            stored_bytes: metadata.blocks() * 512,
            loading_bytes: sizes.loading_bytes,
            cold_bytes: sizes.cold_bytes,
            released_bytes: sizes.released_bytes,
            unused_bytes: sizes.unused_bytes,
            runs: profile.as_ref().map_or(0, |profile| profile.runs),
            recorder: profile.map(|profile| profile.recorder),
            optimized,
            plan: Choice::of(&engine).map(|choice| choice.explain(&engine)).unwrap_or_default(),
            last_restore: self.last_restore(),
            warnings: Vec::new(),
            title: self.memory_path.display().to_string(),
            sets,
        })
    }

    fn last_restore(&self) -> Option<Got> {
        Got::load(&self.dir.path().ok()?.join(LAST_RESTORE)).ok()
    }

    pub(crate) fn note_last_restore(&self, got: &Got) -> Result<(), envelope::Error> {
        match self.last_restore().as_ref() == Some(got) {
            true => Ok(()),
            false => self.dir.lock().map(|_lock| got.save(&self.dir.path()?.join(LAST_RESTORE)))?,
        }
    }
}

impl Report {
    /// A self-contained HTML page with the memory map.
    pub fn to_html(&self) -> String {
        let recorded = self
            .recorder
            .iter()
            .map(|recorder| format!("{} runs, recorded with {recorder}", self.runs));
        let notes: Vec<_> =
            recorded.chain(self.plan.clone()).chain(self.warnings.clone()).collect();
        Page { title: &self.title, notes: &notes, sets: &self.sets, timeline: None }.to_string()
    }
}
