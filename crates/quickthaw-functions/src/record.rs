//! Records restores of a version, for its main profile and for the strategies that have their own.

use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::seals::Seals;
use quickthaw_restore::record::{self, Session, Setup};
use quickthaw_restore::{Choice, Recording, Strategy};
use quickthaw_store::{Manifest, Version};
use quickthaw_sys::{Hinted, Observer, OrLog, create_private_dir};

use crate::agent::{Agent, CONNECT_TIMEOUT};
use crate::error::{Error, Result};
use crate::request::{Answer, Event, Request};
use crate::restorable::Restorable;

/// Most restores come long after the deploy, when every timer in the guest is due. A recorded clone is
/// made to seem this much older, so that the profile has the pages that those timers touch.
pub(crate) const RECORDED_AGE: Duration = Duration::from_secs(3600);

/// A server's timers run on threads of their own, before its answer or after it. So its recording goes
/// on for this long.
pub(crate) const SERVER_TAIL: Duration = Duration::from_millis(500);

/// One recorded restore.
#[derive(Debug)]
pub(crate) struct Run {
    pub profile: Profile,
    pub answer: Answer,
}

impl Run {
    /// The profile, unless a crash or a timeout has cut the run short.
    pub fn whole(self) -> Result<Profile> {
        match self.answer {
            Err(error) if error.fatal => Err(Error::function("the recorded event failed", error)),
            _ => Ok(self.profile),
        }
    }
}

pub fn samples(version: &Version) -> Result<Vec<Event>> {
    read_samples(&version.manifest, &mut version.seals()?)
}

pub(crate) fn read_samples(manifest: &Manifest, seals: &mut Seals) -> Result<Vec<Event>> {
    let files = manifest.open_samples(seals)?;
    files.into_iter().map(|file| Ok(Event::read("a stored sample event", file)?)).collect()
}

/// Makes what `strategy` needs and does not have yet. That may run the sample events.
pub fn prepare(
    version: &Version,
    strategy: &Strategy,
    observer: &dyn Observer,
) -> Result<Restorable> {
    prepare_for(version, strategy, None, observer)
}

/// Like [`prepare`]. `event` stands in for samples, if there are none and it can safely run twice.
pub fn prepare_for(
    version: &Version,
    strategy: &Strategy,
    event: Option<&Event>,
    observer: &dyn Observer,
) -> Result<Restorable> {
    strategy.check_host()?;
    let restorable = Restorable::check(version)?;
    let snapshot = &restorable.snapshot;
    create_private_dir(&snapshot.derived)?;
    // In a burst, one process does the work and the others find it done. The default strategy never
    // waits for a baseline's recording.
    let _lock = version.lock_derived(strategy.name() != Strategy::default().name())?;
    if let Some(recording) = strategy.missing_recording(snapshot) {
        observer.step(&format!("Recording for {}, which is done once", strategy.name()));
        let setup = Setup::in_use(snapshot, recording)?;
        let mut events = samples(version)?;
        if events.is_empty() && version.manifest.config.network.is_none() {
            events.extend(event.cloned());
        }
        let runs = runs(&restorable, &setup, &events, observer)?;
        record::save(snapshot, recording, runs.into_iter().map(|run| run.profile))?;
    }
    if let Err(error) = strategy.prepare(snapshot) {
        // A full disk must not stop an invocation: the restore goes without that file.
        observer.warn(&format!("cannot prepare for {strategy}: {}", error.with_hint()));
    }
    Ok(restorable)
}

/// Records `events`, and adds them to the profile or starts it afresh. Clones may be running. If a
/// run is cut short, the profile stays as it is.
pub fn again(
    version: &Version,
    events: &[Event],
    merge: bool,
    observer: &dyn Observer,
) -> Result<()> {
    let restorable = Restorable::check(version)?;
    let setup = Setup::in_use(&restorable.snapshot, Recording::Exact)?;
    let runs = runs(&restorable, &setup, events, observer)?;
    let profiles = runs.into_iter().map(Run::whole).collect::<Result<Vec<_>>>()?;
    let earlier = merge.then(|| restorable.snapshot.profile(Recording::Exact).or_log("merge"));
    adopt(&restorable, earlier.flatten().into_iter().chain(profiles))
}

/// The pages that `event` touches, in order. No clone may be running, and nothing is stored.
pub fn trace(version: &Version, event: &Event, observer: &dyn Observer) -> Result<Profile> {
    let restorable = Restorable::check(version)?;
    let setup = Setup::unused(&restorable.snapshot, Recording::Exact)?;
    run(&restorable, &setup, &Request::new(event.clone()), observer)?.whole()
}

/// One run for each event, or a rehearsal if there are none.
pub(crate) fn runs(
    restorable: &Restorable,
    setup: &Setup,
    events: &[Event],
    observer: &dyn Observer,
) -> Result<Vec<Run>> {
    let requests = (0..events.len().max(1)).map(|at| Request::sample_or_rehearsal(events.get(at)));
    requests.map(|request| run(restorable, setup, &request, observer)).collect()
}

pub(crate) fn run(
    restorable: &Restorable,
    setup: &Setup,
    request: &Request,
    observer: &dyn Observer,
) -> Result<Run> {
    let timeout = restorable.manifest.config.timeout() + paging_time(restorable);
    run_for(timeout, restorable, setup, request, observer)
}

pub(crate) fn run_for(
    timeout: Duration,
    restorable: &Restorable,
    setup: &Setup,
    request: &Request,
    observer: &dyn Observer,
) -> Result<Run> {
    let mut session = Session::start(setup, |files| restorable.spawn_with(files, RECORDED_AGE))?;
    let mut agent = Agent::new(session.vm().connect(CONNECT_TIMEOUT)?)?;
    let manifest = &restorable.manifest;
    if !manifest.is_outdated() {
        agent.age(RECORDED_AGE)?;
    }
    agent.resume()?;
    let started = if manifest.starts_after_restore {
        agent.start_in_clone(manifest, &())
    } else {
        Ok(Ok(()))
    };
    let reply = started.and_then(|started| match started {
        Ok(()) => agent.invoke(manifest, request, timeout, &()),
        Err(failure) => Ok(Err(failure)),
    });
    let answer = reply.map_err(|error| error.with_console_of(session.vm().process()))?;
    if manifest.config.is_server() {
        std::thread::sleep(SERVER_TAIL);
    }
    let (profile, warnings) = session.finish()?;
    warnings.iter().for_each(|warning| observer.warn(warning));
    Ok(Run { profile, answer })
}

/// Each page is read on its own while recording, which the function's timeout does not allow for.
pub(crate) fn paging_time(Restorable { snapshot, .. }: &Restorable) -> Duration {
    let disk = Choice::of(snapshot).map_or(Disk::ASSUMED, |choice| choice.disk);
    Duration::from_micros(snapshot.memory_seal.nonzero.pages() * disk.latency_us)
}

/// Merges `runs` into the main profile, and lets `auto` choose anew.
pub(crate) fn adopt(
    restorable: &Restorable,
    runs: impl IntoIterator<Item = Profile>,
) -> Result<()> {
    let profile = record::save(&restorable.snapshot, Recording::Exact, runs)?;
    Choice::make(&restorable.snapshot, &profile)?;
    Ok(())
}
