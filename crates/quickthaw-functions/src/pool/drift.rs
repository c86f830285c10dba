//! Keeps profiles in step with real events.
//!
//! A restore that had to read from disk by itself is only a suspicion. Its event is run again in a
//! recorded clone, and the profile changes if that shows drift. A profile forgets what its last few
//! runs did not touch, so it cannot grow without end.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use quickthaw_prefetch::FileId;
use quickthaw_restore::{MEMORY, Recording};
use quickthaw_store::{Name, Version};
use quickthaw_sys::{OrLog, lock};

use super::settings::Listener;
use crate::error::Result;
use crate::record;
use crate::request::Event;
use crate::restorable::Restorable;

const SUSPICIOUS_BYTES: u64 = 64 << 10;

/// Timers alone make runs differ, so drift is at least this much, and a tenth of the profile.
const MIN_DRIFT_BYTES: u64 = 1 << 20;

/// One thread, so one refresh at a time. It ends when this is dropped.
#[derive(Debug)]
pub struct Refresher {
    period: Option<Duration>,
    recent: Mutex<HashMap<Name, Instant>>,
    suspects: SyncSender<(Arc<Version>, Event)>,
}

impl Refresher {
    pub fn start(period: Option<Duration>, listener: Arc<dyn Listener>) -> io::Result<Self> {
        let (suspects, receiver) = mpsc::sync_channel::<(Arc<Version>, Event)>(1);
        std::thread::Builder::new().name("refresher".into()).spawn(move || {
            // Linux applies this to the thread, and to the VMMs that it starts.
            rustix::process::nice(10).or_log("lower the priority of refreshes");
            for (version, event) in receiver {
                match refresh(&version, event) {
                    Ok(None) => {}
                    Ok(Some(bytes)) => listener.refreshed(version.name(), bytes),
                    Err(error) => listener.failed(version.name(), "refreshing its profile", &error),
                }
            }
        })?;
        Ok(Self { period, recent: Mutex::default(), suspects })
    }

    /// `missed_bytes` is what the VMM that answered `event` read from disk.
    pub fn consider(&self, version: &Arc<Version>, event: &Event, missed_bytes: u64) {
        // Without a network, running an event twice has no effect outside the guest.
        let is_harmless = version.manifest.config.network.is_none();
        let Some(period) = self.period.filter(|_| is_harmless && missed_bytes >= SUSPICIOUS_BYTES)
        else {
            return;
        };
        let mut recent = lock(&self.recent);
        recent.retain(|_, at| at.elapsed() < period);
        if !recent.contains_key(version.name())
            && self.suspects.try_send((version.clone(), event.clone())).is_ok()
        {
            recent.insert(version.name().clone(), Instant::now());
        }
    }
}

/// Returns how much the profile lacked, if that was enough to change it.
fn refresh(version: &Version, event: Event) -> Result<Option<u64>> {
    let restorable = Restorable::check(version)?;
    let runs =
        [record::run(&record::isolated(&restorable)?, Recording::Exact, &event, &())?.whole()?];
    let earlier = restorable.snapshot.profile(Recording::Exact).or_log("compare with the profile");
    let known = earlier.clone().unwrap_or_default();
    let lacking = |run: &quickthaw_prefetch::profile::Profile, file| {
        let new = run.pages_of(file).difference(&known.pages_of(file));
        match file {
            MEMORY => new.intersection(&restorable.snapshot.memory_seal.nonzero).bytes(),
            _ => new.bytes(),
        }
    };
    let lacked: u64 = runs
        .iter()
        .flat_map(|run| (0..run.files.len()).map(|file| lacking(run, FileId::new(file))))
        .sum();
    if lacked < MIN_DRIFT_BYTES.max(known.bytes() / 10) {
        return Ok(None);
    }
    record::adopt(&restorable, earlier.into_iter().chain(runs))?;
    Ok(Some(lacked))
}
