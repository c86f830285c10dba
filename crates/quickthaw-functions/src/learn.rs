//! Learns the profile of a function without samples from its first real requests.
//!
//! Without a network, running an event twice has no effect outside the guest. So it is run again in a
//! recorded clone, after its answer. With a network, the request itself is recorded, and is slower.

use std::fs::File;
use std::time::Duration;

use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::record::{Session, Setup};
use quickthaw_restore::{MEMORY, Recording, Strategy};
use quickthaw_store::{Manifest, Version};
use quickthaw_sys::OrLog;

use crate::error::Result;
use crate::record;
use crate::request::{Event, Request};
use crate::restorable::Restorable;

/// The deploy's rehearsal, and two requests.
const RUNS: u32 = 3;

/// What a start touches shows early, and the command line waits for the replay.
const MAX_REPLAY: Duration = Duration::from_secs(10);

pub(crate) fn is_by_requests(manifest: &Manifest) -> bool {
    manifest.samples == 0 && !manifest.has_first_agent()
}

/// The right to add the next run to a profile that is still short of runs.
#[derive(Debug)]
struct ProfileLock {
    restorable: Restorable,
    setup: Setup,
    _file: File,
}

impl ProfileLock {
    fn try_take(version: &Version) -> Result<Option<Self>> {
        if !is_by_requests(&version.manifest) || version.arriving().is_some() {
            return Ok(None);
        }
        let Some(file) = version.try_lock_derived()? else { return Ok(None) };
        let restorable = Restorable::check(version)?;
        if known(&restorable).is_some_and(|profile| profile.runs >= RUNS) {
            return Ok(None);
        }
        let setup = Setup::in_use(&restorable.snapshot, Recording::Exact)?;
        Ok(Some(Self { restorable, setup, _file: file }))
    }

    /// Returns how much of memory the profile lacked.
    fn add(&self, run: Profile) -> Result<u64> {
        let known = known(&self.restorable);
        let had = known.as_ref().map(|known| known.pages_of(MEMORY)).unwrap_or_default();
        let lacked = run.pages_of(MEMORY).difference(&had).bytes();
        tracing::debug!(lacked, "learnt from a request");
        record::adopt(&self.restorable, known.into_iter().chain([run]))?;
        Ok(lacked)
    }
}

fn known(restorable: &Restorable) -> Option<Profile> {
    restorable.snapshot.profile(Recording::Exact).or_log("add to the profile")
}

/// Call it after a restored guest has answered `event`. Returns how much the profile lacked, unless
/// it has had its runs.
pub fn by_replay(version: &Version, event: &Event) -> Result<Option<u64>> {
    if version.manifest.config.network.is_some() {
        return Ok(None);
    }
    let Some(lock) = ProfileLock::try_take(version)? else { return Ok(None) };
    let timeout = version.manifest.config.timeout().min(MAX_REPLAY);
    let request = Request::new(event.clone());
    let lacked =
        lock.add(record::run_for(timeout, &lock.restorable, &lock.setup, &request, &())?.profile)?;
    // The next request should find its files made.
    record::prepare(version, &Strategy::default(), &())?;
    Ok(Some(lacked))
}

/// A guest of a function with a network, whose first request is being recorded.
#[derive(Debug)]
pub(crate) struct RecordedClone {
    pub session: Session,
    lock: Option<ProfileLock>,
}

impl RecordedClone {
    /// `None` if there is nothing to learn in this way.
    pub fn start(version: &Version) -> Result<Option<Self>> {
        if version.manifest.config.network.is_none() {
            return Ok(None);
        }
        let Some(lock) = ProfileLock::try_take(version)? else { return Ok(None) };
        let session =
            Session::start(&lock.setup, |files| lock.restorable.spawn_with(files, Duration::ZERO))?;
        Ok(Some(Self { session, lock: Some(lock) }))
    }

    pub fn paging_time(&self) -> Duration {
        self.lock.as_ref().map_or(Duration::ZERO, |lock| record::paging_time(&lock.restorable))
    }

    /// Adds the run to the profile. The guest goes on like any other.
    pub fn finish_recording(&mut self) {
        if let Some(lock) = self.lock.take() {
            let run = self.session.stop_recording().map_err(Into::into);
            run.and_then(|(run, _)| lock.add(run)).or_log("learn from a request");
        }
    }
}
