//! What the memory file held when it was last read whole.

use std::path::Path;

use quickthaw_prefetch::identity::{Seal, Stamp};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir, open_direct, path_of};
use serde::{Deserialize, Serialize};

use crate::error::other;
use crate::ledger::StoredPath;
use crate::place::dir_beside;
use crate::{ErrorKind, Result, Snapshot};

const FILE: &str = "survey";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    state_path: StoredPath,
    state: blake3::Hash,
    pub memory: Seal,
    /// It was dense once, so it is a full snapshot, and its holes mean nothing but zeros.
    pub was_dense: bool,
}

impl Format for Survey {
    const NAME: &'static str = "survey";
    const MAGIC: [u8; 8] = *b"QTSURVEY";
    const VERSION: u32 = 1;
}

impl Snapshot {
    /// Opens a snapshot that has been recorded, by its memory file alone.
    pub(crate) fn open_by_memory(memory: &Path) -> Result<Self> {
        let survey = Survey::load(&dir_beside(memory).join(FILE));
        let survey = survey.map_err(|_| {
            ErrorKind::NoProfile.because(format_args!(
                "{} has no profile, and no state file for x86-64 was seen with it",
                memory.display()
            ))
        })?;
        Self::open(survey.state_path.get(), memory)
    }

    pub(crate) fn last_survey(&self) -> Option<Survey> {
        Survey::load(&self.dir.join(FILE))
            .or_log("load the survey")
            .filter(|survey| survey.state == self.state.digest)
    }

    /// Direct reads push nothing out of the page cache.
    pub(crate) fn read_seal(&self) -> std::io::Result<Seal> {
        let direct = open_direct(&path_of(&self.files.memory)).and_then(|file| Seal::read(&file));
        direct.or_log("bypass the page cache").map_or_else(|| Seal::read(&self.files.memory), Ok)
    }

    /// Reads the whole memory file, unless that was done since it last changed.
    pub(crate) fn survey(&self) -> Result<Survey> {
        let memory = &self.files.memory;
        let last = self.last_survey();
        let stamp = Stamp::read(memory)?;
        let seal = match last.as_ref().filter(|last| last.memory.stamp == stamp) {
            Some(last) => last.memory.clone(),
            None => self.read_seal()?,
        };
        let was_dense = last
            .is_some_and(|last| last.was_dense && last.memory.digest == seal.digest)
            || quickthaw_prefetch::sparse::allocated(memory)? == seal.all_pages().into();
        let state_path = StoredPath::new(&self.state_path);
        let survey = Survey { state_path, state: self.state.digest, memory: seal, was_dense };
        create_private_dir(&self.dir)?;
        survey.save(&self.dir.join(FILE)).map_err(other)?;
        Ok(survey)
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/survey", Survey::load(&path("v1/survey")));
    }
}
