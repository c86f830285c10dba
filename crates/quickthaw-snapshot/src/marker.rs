//! The file that tells restores that [`Snapshot::record`] is at work, so that they load nothing.

use std::fs::File;
use std::io::Write;

use quickthaw_sys::{OrLog, create_private_dir};

use crate::error::other;
use crate::{Result, Snapshot};

/// What an operator is told about a restore that has joined the recording.
pub const JOINED_REASON: &str = "`quickthaw snapshot record` is recording the snapshot";

/// Locked for as long as a recording runs. It grows by a byte for each restore that has no readahead.
const MARKER: &str = "recording";

impl Snapshot {
    pub(crate) fn mark_as_being_recorded(&self) -> Result<File> {
        create_private_dir(&self.dir)?;
        let marker = File::options().append(true).create(true).open(self.dir.join(MARKER))?;
        marker.try_lock().map_err(|_| {
            other(format_args!("{} is being recorded already", self.memory_path.display()))
        })?;
        marker.set_len(0)?;
        Ok(marker)
    }

    pub(crate) fn is_being_recorded(&self) -> bool {
        File::open(self.dir.join(MARKER)).is_ok_and(|marker| marker.try_lock_shared().is_err())
    }

    /// If this returns true, the caller must restore without the kernel's readahead, and load nothing.
    pub(crate) fn join_recording(&self) -> bool {
        let is_recorded = self.is_being_recorded();
        if is_recorded {
            let marker = File::options().append(true).open(self.dir.join(MARKER));
            marker.and_then(|mut marker| marker.write_all(b".")).or_log("join the recording");
        }
        is_recorded
    }
}
