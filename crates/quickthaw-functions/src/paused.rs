//! Saves the memory of a server with a volume, learns what its next start will need, and resumes it.
//!
//! [`save`] and [`resume`] are all that knows how the memory is stored: as the VMM's own snapshot.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::record::{Session, Setup};
use quickthaw_restore::{Recording, Snapshot, Strategy};
use quickthaw_store::{HeldVolume, Version};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{Observer, OrLog};
use quickthaw_vm::Machine;

use crate::agent::{Agent, CONNECT_TIMEOUT};
use crate::error::Result;
use crate::instance::Instance;
use crate::record::{self, RECORDED_AGE, SERVER_TAIL};
use crate::request::{Event, Request};
use crate::restorable::Restorable;
use crate::start::run_recipe;
use crate::timing::Timing;

/// What a start touches shows early.
const MAX_REPLAY: Duration = Duration::from_secs(10);

/// How often a recording looks whether someone waits for it.
const LOOK_PERIOD: Duration = Duration::from_millis(10);

/// A snapshot that has just been saved.
#[derive(Debug)]
pub struct Saved {
    snapshot: Version,
    /// That of the guest's last pause. Most of its pages are still where they were.
    earlier_profile: Option<Profile>,
}

/// The guest must never run again, unless this fails and the volume's memory is removed.
pub fn save(
    instance: &mut Instance,
    version: &Version,
    held: &HeldVolume,
    observer: &dyn Observer,
) -> Result<Saved> {
    let earlier_profile = Profile::load(&held.profile_path()).or_log("inherit a profile");
    instance.prepare_snapshot(observer)?;
    let manifest = instance.manifest().clone();
    let snapshot = held.pause(version, &manifest, |files| instance.snapshot(files))?;
    Ok(Saved { snapshot, earlier_profile })
}

/// After an error, [`HeldVolume::paused`] tells whether the snapshot can be tried again.
pub fn resume(paused: &Version, held: &HeldVolume, began: Instant) -> Result<(Instance, Timing)> {
    let strategy = Strategy::default();
    let Restorable { snapshot, manifest, vmm } = &record::prepare(paused, &strategy, &())?;
    // A pause that was hurried leaves no profile, which is no cause for a warning.
    let recipe = || Ok(Recipe { warnings: Vec::new(), ..strategy.recipe(snapshot)? });
    let spawn = || {
        let volume = Some(held.open_disk()?);
        let idle = vmm.spawn(
            &Machine { volume, ..manifest.machine(snapshot.drives.clone()) },
            &snapshot.files,
        )?;
        // The VMM starts and the loader reads while this waits for the disk.
        held.forget_memory()?;
        Ok(idle)
    };
    run_recipe(paused, recipe, spawn, began, &())
}

impl Saved {
    /// Gives the snapshot a profile. The recording for it is given up as soon as `is_wanted`.
    pub fn learn(
        self,
        events: &[Event],
        held: &HeldVolume,
        is_wanted: &(dyn Fn() -> bool + Sync),
    ) -> Result<()> {
        let restorable = Restorable::check(&self.snapshot)?;
        let disk_bytes = held.volume().size_mib()? << 20;
        let run = (!is_wanted()).then(|| replay(&restorable, disk_bytes, events, is_wanted));
        let run = run.and_then(|run| run.or_log("record a paused server"));
        let runs: Vec<_> = self.earlier_profile.into_iter().chain(run).collect();
        if runs.is_empty() { Ok(()) } else { record::adopt(&restorable, runs) }
    }
}

/// Runs `events` in a recorded clone that can change nothing: its network leads nowhere, and its
/// volume is blank. The guest's page cache still has the files that it has used lately.
fn replay(
    Restorable { snapshot, manifest, vmm }: &Restorable,
    disk_bytes: u64,
    events: &[Event],
    is_wanted: &(dyn Fn() -> bool + Sync),
) -> Result<Profile> {
    // A jail needs a file with a name.
    let blank = tempfile::NamedTempFile::new_in(&snapshot.derived)?;
    blank.as_file().set_len(disk_bytes)?;
    let machine = Machine {
        volume: Some(Arc::new(blank.reopen()?)),
        is_unplugged: true,
        extra_age: RECORDED_AGE,
        ..manifest.machine(snapshot.drives.clone())
    };
    // Watching the drives would take a copy of each.
    let setup =
        Setup::unused(&Snapshot { drives: Vec::new(), ..snapshot.clone() }, Recording::Exact)?;
    let mut session = Session::start(&setup, |copy| vmm.spawn(&machine, &copy.files))?;
    let mut agent = Agent::new(session.vm().connect(CONNECT_TIMEOUT)?)?;
    agent.age(RECORDED_AGE)?;
    agent.resume()?;

    let (running, ended) = mpsc::channel::<()>();
    let process = session.process();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(LOOK_PERIOD) == Err(RecvTimeoutError::Timeout) {
                if is_wanted() {
                    return process.kill();
                }
            }
        });
        let deadline = Instant::now() + MAX_REPLAY;
        for at in 0..events.len().max(1) {
            let request = Request::sample_or_rehearsal(events.get(at));
            // Whatever the answer is, the pages on the way to it are worth having.
            _ = agent.invoke(
                manifest,
                &request,
                deadline.saturating_duration_since(Instant::now()),
                &(),
            );
        }
        let tail_end = Instant::now() + SERVER_TAIL;
        while process.is_running() && Instant::now() < tail_end {
            std::thread::sleep(LOOK_PERIOD);
        }
        drop(running);
    });
    Ok(session.finish()?.0)
}
