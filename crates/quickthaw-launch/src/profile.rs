//! A program's stored profile: how launches become the stable sequence, and when it is outdated.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::{Identity, modified_ns};
use quickthaw_prefetch::lookup::Lookup;
use quickthaw_prefetch::profile::{FileRecord, Profile};
use quickthaw_replay::moves::Moves;
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::open_regular;
use serde::{Deserialize, Serialize};

use crate::files::open_stored;
use crate::program::{Places, ProgramKey, as_path};
use crate::record::Recording;

/// This many launches are recorded and merged.
pub(crate) const LAUNCHES_TO_LEARN: u32 = 3;

/// A profile is outdated when this share of its files, or of its bytes, has changed.
pub(crate) const OUTDATED_ONE_IN: u64 = 100;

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
    pub(crate) rewritten: Vec<usize>,
    refreshes: u32,
    /// When the first of the merged launches began, in seconds since 1970.
    begun_at: u64,
    pub(crate) places: Places,
    /// Over the merged launches. The profile may lack their pages and paths.
    pub lost_events: u64,
}

/// The fields of a profile up to `begun_at`.
#[derive(Serialize, Deserialize)]
struct Version1(ProgramKey, Profile, Option<Disk>, bool, Vec<usize>, u32, u64);

impl Format for Version1 {
    const NAME: &'static str = ProgramProfile::NAME;
    const MAGIC: [u8; 8] = ProgramProfile::MAGIC;
    const VERSION: u32 = 1;
}

/// One recorded launch.
#[derive(Debug)]
pub(crate) struct Launch {
    pub key: ProgramKey,
    pub places: Places,
    pub recording: Recording,
    pub started: SystemTime,
}

impl ProgramProfile {
    /// Adds `launch` to what was known, or starts over if that is outdated.
    pub(crate) fn from_launch(launch: Launch, known: Option<&Self>) -> Self {
        let Launch { key, places, recording: Recording { profile, mut lost_events }, started } =
            launch;
        let (mut profile, refreshes, begun_at) = match known {
            None => (profile, 0, seconds(started)),
            Some(old) if old.outdated || old.needs_refresh() => {
                (profile, old.refreshes.saturating_add(1), seconds(started))
            }
            Some(old) => {
                lost_events = lost_events.saturating_add(old.lost_events);
                (old.profile.merged(&profile), old.refreshes, old.begun_at)
            }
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
        let (disk, outdated) = (None, false);
        Self { key, profile, disk, outdated, rewritten, refreshes, begun_at, places, lost_events }
    }

    /// The same with each path where it is today. It looks every one up.
    pub(crate) fn moved_to(&self, places: &Places) -> Self {
        let moves = Moves::between(self.places.as_bytes(), places.as_bytes());
        let today = |path: &Path| {
            // What exists in neither place was a failed lookup, and will be one in the new place.
            let mut first = None;
            let found = moves.find(path.as_os_str().as_bytes(), &mut Vec::new(), |path| {
                first.get_or_insert_with(|| path.to_vec());
                as_path(path).symlink_metadata().ok().map(|_| path.to_vec())
            });
            found.or(first).unwrap_or_default()
        };
        let mut moved = Self { places: places.clone(), ..self.clone() };
        moved.key.executable = today(self.key.executable());
        if self.key.script.starts_with(b"/") {
            moved.key.script = today(as_path(&self.key.script));
        }
        for file in &mut moved.profile.files {
            let old = std::mem::replace(file, FileRecord::named(as_path(&today(file.name()))));
            (file.identity, file.written) = (old.identity, old.written);
        }
        for lookup in &mut moved.profile.lookups {
            let new = Lookup::new(as_path(&today(lookup.path())), lookup.kind, Duration::ZERO);
            let old = std::mem::replace(lookup, new);
            (lookup.at_micros, lookup.seen) = (old.at_micros, old.seen);
        }
        moved
    }

    /// Numbers of the executable and the script.
    pub(crate) fn own_files(&self) -> Vec<usize> {
        let script = self.key.script().map(Path::new).filter(|script| script.is_absolute());
        let own = [Some(self.key.executable()), script].map(|path| path?.canonicalize().ok());
        let number = |path| self.profile.files.iter().position(|file| file.name() == path);
        own.iter().flatten().filter_map(number).collect()
    }

    /// In seconds since 1970. Until then, nothing makes it outdated.
    pub(crate) fn trusted_until(&self) -> u64 {
        self.begun_at.saturating_add(self.refresh_interval().as_secs())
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
        let lost =
            extents.iter().filter(|extent| changed.binary_search(&extent.file.index()).is_ok());
        let lost_bytes = lost.fold(0u64, |sum, extent| sum.saturating_add(extent.pages.bytes()));
        tracing::debug!(changed = changed.len(), lost_bytes, "some recorded files have changed");
        self.own_files().iter().any(|own| changed.contains(own))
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
    const VERSION: u32 = 2;

    fn load(path: &Path) -> Result<Self, envelope::Error> {
        let Version1(key, profile, disk, outdated, rewritten, refreshes, begun_at) =
            match Self::decode(open_regular(path)?) {
                Err(envelope::Error::Version { found: 1, .. }) => Version1::load(path)?,
                current => return current,
            };
        let (places, lost_events) = Default::default();
        let migrated = Self {
            key,
            profile,
            disk,
            outdated,
            rewritten,
            refreshes,
            begun_at,
            places,
            lost_events,
        };
        migrated.validate().map_err(envelope::Error::Malformed).map(|()| migrated)
    }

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
    use quickthaw_replay::plan::{Head, Plan, Stored};

    use super::*;

    #[test]
    fn version_1_opens_and_is_found_under_its_name() {
        let stored =
            assert_whole("v1/program-profile", ProgramProfile::load(&path("v1/program-profile")));
        assert_eq!(stored.key.name(), "python3-4b79921396");
    }

    #[test]
    fn version_2_opens_and_so_does_its_plan() {
        let sample = path("v2/program-profile");
        assert_whole("v2/program-profile", ProgramProfile::load(&sample));
        let stored = Stored::open(sample.as_os_str().as_bytes()).unwrap();
        let plan = stored.read_plan().filter(|plan| stored.is_intact(plan)).unwrap();
        let plan = Plan::decode(&plan).unwrap();
        assert_eq!(Head::decode(&stored.head).unwrap().places[1], b"/home/ann");
        assert_eq!((plan.files[1].path, plan.lookups.len()), (&b"/lib/app.so"[..], 3));
        assert_eq!(plan.reads.last().unwrap().pages, 9..11);
    }
}
