//! A second look at a profile that a replay has found doubtful, after the program has started.

use quickthaw_replay::Doubt;
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::{Error, Format};
use tracing::debug;

use crate::lock::ProfileLock;
use crate::profile::ProgramProfile;
use crate::replay;
use crate::target::Target;

/// Marks the profile as outdated if it is, and gives it a plan if it has none.
pub fn review(target: &Target, doubt: Option<Doubt>) -> Option<()> {
    let lacks_plan = !replay::has_plan(&target.source);
    if doubt.is_none() && !lacks_plan {
        return None;
    }
    let known = match ProgramProfile::load(&target.source) {
        // The launcher does not read this part, so no launch would ever replace it.
        Err(Error::Checksum) => return std::fs::remove_file(&target.source).or_log("remove it"),
        known => known.ok()?,
    };
    let mut revised = known.moved_to(&target.places);
    revised.outdated |= doubt == Some(Doubt::Job) || revised.needs_refresh();
    if revised.outdated == known.outdated && !lacks_plan {
        return None;
    }
    let lock = ProfileLock::take(&target.path).ok()??;
    // It may have been deleted or recorded again meanwhile.
    if ProgramProfile::load(&target.source).is_ok_and(|now| now == known) {
        debug!(outdated = revised.outdated, ?doubt, "writing the profile again");
        if lock.save(&revised, &[]).or_log("write the profile").is_some() {
            target.register();
        }
    }
    lock.release();
    Some(())
}
