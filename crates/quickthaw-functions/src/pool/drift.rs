//! Keeps profiles in step with real events.
//!
//! A restore that had to read from disk by itself is only a suspicion. Its event is run again in a
//! recorded clone, and the profile changes if that shows drift. A profile forgets what its last few
//! runs did not touch, so it cannot grow without end. Only memory is watched: recording the drives
//! would take a copy of each.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::drift::{read_for, strays};
use quickthaw_restore::record::Setup;
use quickthaw_restore::{MEMORY, Recording};
use quickthaw_store::{Name, Version};
use quickthaw_sys::{OrLog, lock};

use super::settings::Listener;
use crate::error::Result;
use crate::request::{Event, Request};
use crate::restorable::Restorable;
use crate::{learn, record};

const SUSPICIOUS_BYTES: u64 = 64 << 10;

/// One thread, so one refresh at a time. It ends when this is dropped.
#[derive(Debug)]
pub struct Refresher {
    period: Option<Duration>,
    recent: Mutex<HashMap<Name, Instant>>,
    events: SyncSender<Candidate>,
}

/// An event that may be worth running again. One that is no suspect may still be among the first.
#[derive(Debug)]
struct Candidate {
    version: Arc<Version>,
    event: Event,
    is_suspect: bool,
}

impl Refresher {
    pub fn start(period: Option<Duration>, listener: Arc<dyn Listener>) -> io::Result<Self> {
        let (events, receiver) = mpsc::sync_channel::<Candidate>(1);
        std::thread::Builder::new().name("refresher".into()).spawn(move || {
            // Linux applies this to the thread, and to the VMMs that it starts.
            rustix::process::nice(10).or_log("lower the priority of refreshes");
            for Candidate { version, event, is_suspect } in receiver {
                let refreshed = match learn::by_replay(&version, &event) {
                    Ok(None) if is_suspect => refresh(&version, event),
                    learnt => learnt,
                };
                match refreshed {
                    Ok(None) => {}
                    Ok(Some(bytes)) => listener.refreshed(version.name(), bytes),
                    Err(error) => listener.failed(version.name(), "refreshing its profile", &error),
                }
            }
        })?;
        Ok(Self { period, recent: Mutex::default(), events })
    }

    /// `missed_bytes` is what the VMM that answered `event` read from disk.
    pub fn consider(&self, version: &Arc<Version>, event: &Event, missed_bytes: u64) {
        // Without a network, running an event twice has no effect outside the guest.
        let is_harmless = version.manifest.config.network.is_none();
        let Some(period) = self.period.filter(|_| is_harmless) else { return };
        let mut recent = lock(&self.recent);
        recent.retain(|_, at| at.elapsed() < period);
        let is_suspect = missed_bytes >= SUSPICIOUS_BYTES && !recent.contains_key(version.name());
        if is_suspect || learn::is_by_requests(&version.manifest) {
            let candidate =
                Candidate { version: version.clone(), event: event.clone(), is_suspect };
            if self.events.try_send(candidate).is_ok() && is_suspect {
                recent.insert(version.name().clone(), Instant::now());
            }
        }
    }
}

/// Returns how much the profile lacked, if that was enough to change it.
fn refresh(version: &Version, event: Event) -> Result<Option<u64>> {
    let restorable = Restorable::check(version)?;
    let snapshot = &restorable.snapshot;
    let stored = || snapshot.profile(Recording::Exact).or_log("compare with the profile");
    let setup = match stored() {
        Some(known) => Setup::refresh(snapshot, &known)?,
        None => Setup::in_use(snapshot, Recording::Exact)?,
    };
    let run = record::run(&restorable, &setup, &Request::new(event), &())?.whole()?;

    // Read again, since a `record` request may have changed it during the run.
    let earlier = stored();
    let known = earlier.clone().unwrap_or_default();
    let new = run.pages_of(MEMORY).difference(&known.pages_of(MEMORY));
    let lacked = new.intersection(&snapshot.memory_seal.nonzero).bytes();
    let has_drifted = strays(known.bytes(), read_for(snapshot, &new));
    // Without its written pages, a profile gets no copies made ahead.
    let is_repaired = !knows_written_pages(&known) && knows_written_pages(&run);
    tracing::debug!(function = %version.name(), lacked, has_drifted, is_repaired, "checked for drift");
    if !has_drifted && !is_repaired {
        return Ok(None);
    }
    record::adopt(&restorable, earlier.into_iter().chain([run]))?;
    Ok(Some(lacked))
}

fn knows_written_pages(profile: &Profile) -> bool {
    profile.files.iter().any(|file| !file.written.is_empty())
}
