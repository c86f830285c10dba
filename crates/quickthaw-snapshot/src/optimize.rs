//! Holes for zero pages, and the loading set.

use std::fs::File;

use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::{PageSet, sparse};
use quickthaw_restore::{Recording, Strategy, record};
use quickthaw_sys::path_of;
use rustix::fs::{FallocateFlags, fallocate};

use crate::error::other;
use crate::{ErrorKind, Report, Result, Snapshot};

impl Snapshot {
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
        let _lock = self.lock()?;
        let has_profile = self.engine()?.profile_path(Recording::Exact).exists();
        let profile = has_profile.then(|| self.profile()).transpose()?;
        let before = self.survey()?;
        let zeros = sparse::allocated(&self.files.memory)?.difference(&before.memory.nonzero);
        if before.was_dense && !zeros.is_empty() {
            let punched = self.punch(&zeros, before.memory.stamp);
            punched.map_err(|error| {
                other(format_args!("cannot make {} sparse: {error}", self.memory_path.display()))
            })?;
        }
        let seal = self.survey()?.memory;
        if seal.digest != before.memory.digest {
            let memory = self.memory_path.display();
            return Err(ErrorKind::BadSnapshot
                .because(format_args!("something wrote to {memory} meanwhile")));
        }
        if let Some(profile) = profile {
            let engine = self.engine_with(seal);
            // The file's time has changed, and the profile's quick check goes by that.
            record::save(&engine, Recording::Exact, [profile]).map_err(other)?;
            "auto,packed=on".parse::<Strategy>().map_err(other)?.prepare(&engine).map_err(other)?;
        }
        let mut report = self.inspect()?;
        self.release_small_pages();
        let kept = !before.was_dense && !zeros.is_empty();
        report.warnings.extend(
            kept.then(|| "the memory file came with holes, so it was given no new ones".into()),
        );
        Ok(report)
    }

    fn punch(&self, zeros: &PageSet, surveyed: Stamp) -> std::io::Result<()> {
        let file = File::options().write(true).open(path_of(&self.files.memory))?;
        if Stamp::read(&file)? != surveyed {
            return Err(std::io::Error::other("it changed while it was being read"));
        }
        for range in zeros.iter() {
            fallocate(
                &file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                range.offset(),
                range.bytes(),
            )?;
        }
        file.sync_all()
    }
}
