//! A program's stored profile: how launches become the stable sequence, and when it is outdated.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, SystemTime};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::{Identity, modified_ns};
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::files::open_stored;
use crate::program::ProgramKey;

/// This many launches are recorded and merged.
pub(crate) const LAUNCHES_TO_LEARN: u32 = 3;

/// A profile is outdated when this share of its files, or of its bytes, has changed.
const OUTDATED_ONE_IN: u64 = 100;

const LONGEST_REFRESH_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgramProfile {
    #[serde(rename = "subject")]
    pub key: ProgramKey,
    pub profile: Profile,
    /// The disk that it was recorded on. Kept here, since a second cold file would delay the replay.
    pub disk: Option<Disk>,
    /// The next launch is recorded afresh.
    pub outdated: bool,
    /// Numbers of the files that the program itself writes. Their changes mean nothing.
    rewritten: Vec<usize>,
    refreshes: u32,
    /// When the first of the merged launches began, in seconds since 1970.
    begun_at: u64,
}

/// One recorded launch.
#[derive(Debug)]
pub(crate) struct Launch {
    pub key: ProgramKey,
    pub profile: Profile,
    pub started: SystemTime,
}

impl ProgramProfile {
    /// Adds `launch` to what was known, or starts over if that is outdated.
    pub(crate) fn from_launch(launch: Launch, known: Option<&Self>) -> Self {
        let Launch { key, profile, started } = launch;
        let (mut profile, refreshes, begun_at) = match known {
            None => (profile, 0, seconds(started)),
            Some(old) if old.outdated || old.needs_refresh() => {
                (profile, old.refreshes.saturating_add(1), seconds(started))
            }
            Some(old) => (old.profile.merged(&profile), old.refreshes, old.begun_at),
        };
        if profile.runs >= LAUNCHES_TO_LEARN {
            drop_noise(&mut profile);
        }
        identify(&mut profile);
        let started_ns = started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let rewritten = (0..profile.files.len())
            .filter(|&n| {
                profile.files[n].identity.modified_ns >= started_ns.as_nanos().cast_signed()
            })
            .collect();
        Self { key, profile, disk: None, outdated: false, rewritten, refreshes, begun_at }
    }

    pub fn wants_recording(&self) -> bool {
        self.outdated || self.profile.runs < LAUNCHES_TO_LEARN
    }

    /// Numbers of the files that are gone or differ. A copy with the same contents does not.
    pub fn changed_files(&self) -> Vec<usize> {
        let rewritten: HashSet<_> = self.rewritten.iter().collect();
        let pages = std::cell::LazyCell::new(|| self.profile.pages_by_file());
        let is_same = |number: usize| {
            let record = &self.profile.files[number];
            let status = record.name().metadata().ok()?;
            if (status.len(), modified_ns(&status))
                == (record.identity.size, record.identity.modified_ns)
            {
                return Some(true);
            }
            record.identity.matches(&open_stored(record.name())?.0, || pages[number].clone()).ok()
        };
        (0..self.profile.files.len())
            .filter(|number| !rewritten.contains(number) && is_same(*number) != Some(true))
            .collect()
    }

    /// Whether enough has changed to learn the launch again, and it is not too soon for that.
    pub fn needs_refresh(&self) -> bool {
        if seconds(SystemTime::now()).abs_diff(self.begun_at) < self.refresh_interval().as_secs() {
            return false;
        }
        let changed = self.changed_files();
        if changed.is_empty() {
            return false;
        }
        let Profile { files, extents, .. } = &self.profile;
        let script = self.key.script().map(Path::new);
        let own = [Some(self.key.executable()), script].map(|path| path?.canonicalize().ok());
        let is_own = |&n: &usize| own.iter().flatten().any(|path| path == files[n].name());
        let lost =
            extents.iter().filter(|extent| changed.binary_search(&extent.file.index()).is_ok());
        let lost_bytes = lost.fold(0u64, |sum, extent| sum.saturating_add(extent.pages.bytes()));
        tracing::debug!(changed = changed.len(), lost_bytes, "some recorded files have changed");
        changed.iter().any(is_own)
            || changed.len() as u64 * OUTDATED_ONE_IN >= files.len() as u64
            || lost_bytes >= self.profile.bytes() / OUTDATED_ONE_IN
    }

    /// Grows with each refresh, so that files which always change do not cause endless recording.
    fn refresh_interval(&self) -> Duration {
        let minutes = 4u32.saturating_pow(self.refreshes) / 4;
        (Duration::from_secs(60) * minutes).min(LONGEST_REFRESH_INTERVAL)
    }
}

impl Format for ProgramProfile {
    const NAME: &'static str = "program profile";
    const MAGIC: [u8; 8] = *b"QTLAUNCH";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        self.disk.as_ref().map_or(Ok(()), Disk::validate)?;
        self.profile.validate()
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Drops the files and paths that only one launch used.
///
/// A file that stays keeps the pages of every launch, since other inputs run other code.
fn drop_noise(profile: &mut Profile) {
    let mut seen = vec![0; profile.files.len()];
    profile.extents.iter().for_each(|extent| seen[extent.file] |= extent.seen);
    profile.retain_files(|file| seen[file].count_ones() > 1);
    profile.lookups.retain(|lookup| lookup.seen.count_ones() > 1);
}

/// Notes what each file is now. Drops pages past its end, and files that are gone or on no disk.
fn identify(profile: &mut Profile) {
    let mut bounds = Vec::new();
    for (pages, record) in profile.pages_by_file().iter().zip(&mut profile.files) {
        let identity = open_stored(record.name()).and_then(|(file, size)| {
            Identity::read(&file, &pages.within(PageRange::covering(0, size)).collect()).ok()
        });
        record.identity = identity.unwrap_or_default();
        bounds.push(PageRange::covering(0, record.identity.size));
    }
    let mut used = vec![false; bounds.len()];
    profile.extents.retain_mut(|extent| {
        extent.pages = extent.pages.overlap(bounds[extent.file]);
        used[extent.file] |= !extent.pages.is_empty();
        !extent.pages.is_empty()
    });
    profile.retain_files(|file| used[file]);
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens_and_is_found_under_its_name() {
        let stored =
            assert_whole("v1/program-profile", ProgramProfile::load(&path("v1/program-profile")));
        assert_eq!(stored.key.name(), "python3-4b79921396");
    }
}
