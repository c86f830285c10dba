//! The guests of servers with a volume. A function has at most one, its **resident**, which takes all
//! its requests at once.
//!
//! Each resident has a thread, which owns the guest. When that must leave, because it is idle, has
//! failed, is no longer current or its volume is wanted elsewhere, new requests wait. The thread lets
//! the others finish, pauses the guest or shuts it down, and ends. The next request starts another.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use quickthaw_store::{Name, Registry, Version};
use quickthaw_sys::{Hinted, OrLog, lock};

use super::guest::{FREEZE_AFTER, Output};
use super::janitor::Standby;
use super::settings::{Limits, Listener};
use crate::error::{Error, Result};
use crate::exchange::exchange;
use crate::relay::Dialer;
use crate::request::{Event, Request, Served};
use crate::start::Mode;
use crate::timing::{Phase, Start, Timing};
use crate::volume::{self, VolumeGuest};

/// How often a resident's thread looks at its volume's queue and at the function's head.
const LOOK_PERIOD: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Residents {
    registry: Arc<dyn Registry>,
    standby: Arc<Standby>,
    limits: Limits,
    listener: Arc<dyn Listener>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    running: HashMap<Name, Resident>,
    /// Each with the cause if it fails, for the requests that wait for it.
    starting: HashMap<Name, Arc<OnceLock<String>>>,
    is_closed: bool,
}

#[derive(Debug)]
struct Resident {
    version: Arc<Version>,
    dialer: Arc<Dialer>,
    thread: Thread,
    requests: u16,
    idle_since: Instant,
    /// Since when it takes no new requests.
    leaving_since: Option<Instant>,
    /// A request waits for its successor.
    is_awaited: bool,
    /// The one for which it was started. The next start is likely to be for a similar one.
    first_request: Option<Event>,
}

/// One request's place in a resident. Dropping it frees the place.
#[derive(Debug)]
pub struct Visit {
    pub dialer: Arc<Dialer>,
    /// Of the guest's start, if that was for this request.
    pub timing: Timing,
    version: Arc<Version>,
    residents: Arc<Residents>,
}

impl Resident {
    fn leave(&mut self) {
        self.leaving_since.get_or_insert_with(Instant::now);
        self.thread.unpark();
    }

    fn serves(&self, number: u64) -> bool {
        self.leaving_since.is_none()
            && self.version.number() == number
            && self.dialer.failure().is_none()
    }

    fn idle_mib(&self) -> Option<u64> {
        (self.requests == 0).then(|| self.version.manifest.config.memory_mib.into())
    }
}

impl Residents {
    pub fn new(
        registry: Arc<dyn Registry>,
        standby: Arc<Standby>,
        limits: Limits,
        listener: Arc<dyn Listener>,
    ) -> Arc<Self> {
        Arc::new(Self {
            registry,
            standby,
            limits,
            listener,
            state: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    pub fn visit_running(self: &Arc<Self>, version: &Version) -> Option<Visit> {
        self.admit(lock(&self.state).running.get_mut(version.name())?, version.number())
    }

    fn admit(self: &Arc<Self>, resident: &mut Resident, number: u64) -> Option<Visit> {
        let has_room = resident.requests < resident.version.manifest.config.requests_per_guest();
        if !resident.serves(number) || !has_room {
            return None;
        }
        resident.requests += 1;
        if resident.requests == 1 && resident.idle_since.elapsed() >= FREEZE_AFTER {
            resident.thread.unpark();
        }
        let (dialer, version) = (resident.dialer.clone(), resident.version.clone());
        Some(Visit { dialer, timing: Timing::default(), version, residents: self.clone() })
    }

    /// With `is_pinned`, no other version than `asked` will do.
    pub fn visit(self: &Arc<Self>, asked: &Arc<Version>, is_pinned: bool) -> Result<Visit> {
        let name = asked.name();
        let mut crowded_since = None;
        loop {
            let current = self.registry.published(name)?.current;
            if is_pinned && current != asked.number() {
                return Err(Error::NotCurrent { name: name.clone(), number: asked.number() });
            }
            let mut state = lock(&self.state);
            let start = state.starting.get(name).cloned();
            if let Some(resident) = state.running.get_mut(name) {
                if let Some(visit) = self.admit(resident, current) {
                    return Ok(visit);
                } else if !resident.serves(current) {
                    resident.is_awaited = true;
                    resident.leave();
                } else if crowded_since.get_or_insert_with(Instant::now).elapsed()
                    > asked.manifest.config.timeout()
                {
                    return Err(Error::Crowded(name.clone()));
                }
            } else if state.is_closed {
                return Err(Error::NotStarted("the daemon is stopping".into()));
            } else if start.is_none() {
                state.starting.insert(name.clone(), Arc::default());
                drop(state);
                let started = self.start(asked);
                let failure = lock(&self.state).starting.remove(name);
                if let Some((failure, error)) = failure.zip(started.as_ref().err()) {
                    failure.get_or_init(|| error.with_hint());
                }
                self.changed.notify_all();
                return started;
            }
            drop(self.wait(state));
            if let Some(cause) = start.as_deref().and_then(OnceLock::get) {
                return Err(Error::NotStarted(cause.clone()));
            }
        }
    }

    fn wait<'a>(&self, state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let waited = self.changed.wait_timeout(state, Duration::from_secs(1));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn start(self: &Arc<Self>, asked: &Arc<Version>) -> Result<Visit> {
        let output = |version: &Arc<Version>| Output::new(version.clone(), self.listener.clone());
        let (mut guest, timing) =
            volume::start(&*self.registry, asked.name(), Mode::Restore, &output(asked))?;
        let version = guest.version.clone();
        let output = output(&version);
        guest.instance.begin_request();
        guest.instance.share(output.clone())?;
        let dialer = guest.instance.dialer().expect("it has just been shared").clone();

        // The thread waits for this lock, and so finds its resident.
        let mut state = lock(&self.state);
        let residents = self.clone();
        let thread = std::thread::Builder::new().name("resident".into());
        let thread = thread.spawn(move || residents.look_after(guest, &output))?;
        let resident = Resident {
            version: version.clone(),
            dialer: dialer.clone(),
            thread: thread.thread().clone(),
            requests: 1,
            idle_since: Instant::now(),
            leaving_since: None,
            is_awaited: false,
            first_request: None,
        };
        state.running.insert(version.name().clone(), resident);
        Ok(Visit { dialer, timing, version, residents: self.clone() })
    }

    /// A head that cannot be read changes nothing.
    fn is_current(&self, version: &Version) -> bool {
        let published = self.registry.last_seen(version.name()).or_log("read a head");
        published.is_none_or(|it| it.is_some_and(|it| it.current == version.number()))
    }

    /// Whether the guest of `name` has been idle for longest, while idle guests hold too much memory.
    fn is_in_excess(&self, state: &State, name: &Name) -> bool {
        let idle = || {
            state.running.iter().filter(|(_, it)| it.leaving_since.is_none() && it.requests == 0)
        };
        let others: u64 = self.standby.guests.weights().iter().map(|(_, mib)| mib).sum();
        others + idle().flat_map(|(_, it)| it.idle_mib()).sum::<u64>() > self.limits.keep_alive_mib
            && idle().min_by_key(|(_, it)| it.idle_since).is_some_and(|(oldest, _)| oldest == name)
    }

    fn look_after(&self, mut guest: VolumeGuest, output: &Output) {
        let version = guest.version.clone();
        let name = version.name();
        let mut is_prefetching = true;
        let first_request = loop {
            let must_leave =
                guest.is_wanted() || !guest.instance.is_usable() || !self.is_current(&version);
            let mut state = lock(&self.state);
            let (is_closed, is_in_excess) = (state.is_closed, self.is_in_excess(&state, name));
            let resident = state.running.get_mut(name).expect("only this thread removes it");
            let idle_for = (resident.requests == 0).then(|| resident.idle_since.elapsed());
            if must_leave || is_in_excess || idle_for.is_some_and(|it| it >= self.limits.keep_alive)
            {
                resident.leaving_since.get_or_insert_with(Instant::now);
            }
            // A stream may never end, so requests get only the function's timeout.
            let is_over = |since: Instant| {
                idle_for.is_some() || since.elapsed() > version.manifest.config.timeout()
            };
            if is_closed || resident.leaving_since.is_some_and(is_over) {
                resident.leaving_since.get_or_insert_with(Instant::now);
                break resident.first_request.take();
            }
            drop(state);
            let is_busy = idle_for.is_none_or(|it| it < FREEZE_AFTER);
            match (std::mem::replace(&mut is_prefetching, is_busy), is_busy) {
                (false, true) => _ = guest.instance.begin_request(),
                (true, false) => guest.instance.stop_prefetch(),
                _ => {}
            }
            std::thread::park_timeout(LOOK_PERIOD);
        };
        guest.instance.stop_prefetch();
        if self.is_current(&version) {
            let is_awaited = || lock(&self.state).running.get(name).is_some_and(|it| it.is_awaited);
            guest.pause(first_request, &is_awaited, output);
        } else {
            guest.shut_down(output);
        }
        // The last hold on a version removes its files, which must not happen under the lock.
        let _resident = lock(&self.state).running.remove(name);
        self.changed.notify_all();
    }

    /// Returns when that is done.
    pub fn pause_if_idle(&self, name: &Name) {
        let mut state = lock(&self.state);
        let Some(resident) = state.running.get_mut(name).filter(|it| it.requests == 0) else {
            return;
        };
        resident.leave();
        let thread = resident.thread.id();
        while state.running.get(name).is_some_and(|it| it.thread.id() == thread) {
            state = self.wait(state);
        }
    }

    /// The function and the memory in MiB of each that has no request.
    pub fn idle(&self) -> Vec<(Name, u64)> {
        let state = lock(&self.state);
        state.running.iter().filter_map(|(name, it)| Some((name.clone(), it.idle_mib()?))).collect()
    }

    /// Has all of them paused, whatever requests they still have.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        state.running.values_mut().for_each(Resident::leave);
    }

    pub fn await_all_gone(&self) {
        let mut state = lock(&self.state);
        while !state.running.is_empty() {
            state = self.wait(state);
        }
    }
}

impl Visit {
    /// `change` is not called if the guest has left meanwhile.
    fn change_resident(&self, change: impl FnOnce(&mut Resident)) {
        let mut state = lock(&self.residents.state);
        let resident = state.running.get_mut(self.version.name());
        resident.filter(|it| Arc::ptr_eq(&it.dialer, &self.dialer)).map(change);
    }

    /// `event` stands for the request that the guest was started for.
    pub fn note_first_request(&self, event: Event) {
        self.change_resident(|resident| resident.first_request = Some(event));
    }

    pub(super) fn invoke(self, request: &Request) -> Served {
        let began = Instant::now();
        let answer = exchange(&self.dialer, request, self.version.manifest.config.timeout());
        let mut timing = self.timing.clone();
        timing.push(Phase::since(Timing::EXECUTE, began));
        match &answer {
            // The guest may hang as a whole.
            Err(error) if error.is_timeout() => self.dialer.mark_failed(error.clone()),
            Ok(_) if timing.start != Start::Warm => self.note_first_request(request.event.clone()),
            _ => {}
        }
        Served { answer, timing }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.change_resident(|resident| {
            let was_full = resident.requests == self.version.manifest.config.requests_per_guest();
            resident.requests -= 1;
            resident.idle_since = Instant::now();
            if was_full {
                self.residents.changed.notify_all();
            }
            if resident.leaving_since.is_some() {
                resident.thread.unpark();
            }
        });
    }
}
