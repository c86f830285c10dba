//! Answers each request from the cheapest guest there is: a warm one, a restored one, a booted one.
//! A warm guest is frozen while it waits, unless it is a server. A server with a volume has just one
//! guest, which `residents` looks after.
//!
//! The pool does not limit how many requests run at once; its caller does. Other processes may
//! change the registry at any time, so every request reads which version is current.

mod drift;
mod guest;
mod idle;
mod janitor;
mod loan;
mod residents;
mod settings;

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, Weak};

use quickthaw_restore::{Strategy, Thawed};
use quickthaw_store::{Head, Manifest, Name, Qualifier, Registry, Version};
use quickthaw_sys::{Observer, OrLog, lock};

use self::drift::Refresher;
use self::guest::Guest;
use self::idle::Key;
use self::janitor::{Janitor, Limit, Standby, key};
pub use self::loan::Loan;
use self::residents::Residents;
pub use self::residents::Visit;
pub use self::settings::{Limits, Listener};
use crate::agent::GuestError;
use crate::error::{Error, Result};
use crate::record;
pub use crate::request::Served;
use crate::request::{Event, FunctionError, Request};
use crate::start::{Mode, Options, start};
use crate::timing::{Start, Timing};

/// What waits for the requests of one function.
#[derive(Clone, Copy, Debug, Default)]
pub struct Held {
    pub guests: usize,
    pub guest_mib: u64,
    pub spares: usize,
}

#[derive(Debug)]
pub struct Pool {
    registry: Arc<dyn Registry>,
    /// The versions that a request or a guest holds open.
    open: Mutex<HashMap<Key, Weak<Version>>>,
    /// Those that the listener has heard to be outdated.
    outdated: Mutex<HashSet<Key>>,
    standby: Arc<Standby>,
    janitor: Janitor,
    residents: Arc<Residents>,
    refresher: Refresher,
    listener: Arc<dyn Listener>,
}

impl Pool {
    pub fn new(
        registry: Arc<dyn Registry>,
        limits: Limits,
        listener: Arc<dyn Listener>,
    ) -> io::Result<Self> {
        let standby = Arc::new(Standby::new(registry.clone(), limits));
        Ok(Self {
            janitor: Janitor::start(standby.clone(), listener.clone())?,
            residents: Residents::new(registry.clone(), standby.clone(), limits, listener.clone()),
            refresher: Refresher::start(limits.refresh, listener.clone())?,
            listener,
            open: Mutex::default(),
            outdated: Mutex::default(),
            registry,
            standby,
        })
    }

    /// A published version, or else the current one.
    pub fn resolve(&self, name: &Name, wanted: Option<u64>) -> Result<Arc<Version>> {
        let head = self.registry.head(name, &|head| head.resolve(name, wanted).is_ok())?;
        self.resolve_in(&head, name, wanted)
    }

    /// Like [`Self::resolve`], for a caller who has just read the head.
    pub fn resolve_in(
        &self,
        head: &Head<u64>,
        name: &Name,
        wanted: Option<u64>,
    ) -> Result<Arc<Version>> {
        if let Some(version) = self.opened(name, *head.resolve(name, wanted)?) {
            return Ok(version);
        }
        let version = Arc::new(self.registry.open(name, wanted)?);
        let is_news = version.manifest.is_outdated() && lock(&self.outdated).insert(key(&version));
        if is_news {
            self.listener.found_outdated(&version);
        }
        let mut open = lock(&self.open);
        open.retain(|_, version| version.strong_count() > 0);
        open.insert(key(&version), Arc::downgrade(&version));
        Ok(version)
    }

    /// That of the current version in `head`. It never builds a snapshot for this host.
    pub fn manifest(&self, head: &Head<u64>, name: &Name) -> Result<Arc<Manifest>> {
        match self.opened(name, *head.resolve(name, None)?) {
            Some(version) => Ok(version.manifest.clone()),
            None => Ok(self.registry.manifest(name, None)?),
        }
    }

    /// While a version is open, its number is not given out again.
    fn opened(&self, name: &Name, number: u64) -> Option<Arc<Version>> {
        lock(&self.open).get(&(name.clone(), number)).and_then(Weak::upgrade)
    }

    /// An error means that no guest could be started, so the function has not seen the event.
    pub fn invoke(
        &self,
        version: &Arc<Version>,
        request: &Request,
        observer: &dyn Observer,
    ) -> Result<Served> {
        if version.manifest.has_volume() {
            return Ok(self.visit(version, &request.qualifier)?.invoke(request));
        }
        loop {
            let (mut guest, mut timing) = self.warm_or_new_guest(version, observer)?;
            let instance = &mut guest.instance;
            let answer = match instance.invoke(request, &mut timing, observer) {
                // Only a warm guest fails so, and there are only so many of those.
                Err(error @ Error::Guest(GuestError::FailedIdle(_))) => {
                    observer.warn(&format!("taking another guest, because {error}"));
                    self.janitor.retire(guest, None);
                    continue;
                }
                answer => answer.unwrap_or_else(|error| Err(FunctionError::sandbox(&error))),
            };
            self.follow_up(&guest, timing.start, answer.is_ok().then_some(&request.event));
            guest.note_answer(&request.id);
            guest.instance.stop_prefetch();
            self.keep_or_retire(guest, None);
            return Ok(Served { answer, timing });
        }
    }

    /// `event` is one that has been answered well, and may be run again to learn from.
    fn follow_up(&self, guest: &Guest, start: Start, event: Option<&Event>) {
        let version = guest.version();
        if let Some(remote) = version.arriving() {
            remote.clone().complete_later();
        } else if start == Start::Restore {
            if let Some(event) = event.filter(|_| guest.instance.stream.is_none()) {
                let missed_bytes = guest.instance.thawed().map_or(0, Thawed::missed_bytes);
                self.refresher.consider(version, event, missed_bytes);
            }
            self.start_spare(version);
        }
    }

    /// A warm guest of a server, if there is one. It does not block.
    pub fn lend_warm(&self, version: &Version) -> Option<Loan> {
        self.warm_guest(version).map(Loan::of)
    }

    pub fn lend(&self, version: &Arc<Version>, observer: &dyn Observer) -> Result<(Loan, Timing)> {
        let (guest, timing) = self.warm_or_new_guest(version, observer)?;
        Ok((Loan::of(guest), timing))
    }

    /// Call it after the first answer of a guest that was started for the loan.
    pub fn note_first_answer(&self, loan: &mut Loan, start: Start, event: Option<&Event>) {
        loan.guest.instance.finish_recording();
        self.follow_up(&loan.guest, start, event);
    }

    /// It does not block. If a guest has to end for this, `permit` is kept until it has.
    pub fn take_back(&self, Loan { mut guest, .. }: Loan, permit: impl Send + Sync + 'static) {
        guest.note_answer("");
        self.keep_or_retire(guest, Some(Arc::new(permit)));
    }

    /// A place in the guest of a server with a volume, if that runs and has one. It does not block.
    pub fn visit_running(&self, version: &Version) -> Option<Visit> {
        self.residents.visit_running(version)
    }

    /// Waits for a place in that guest, and starts it if need be. A request for `$LATEST` goes to
    /// the version that is current by then.
    pub fn visit(&self, version: &Arc<Version>, qualifier: &Qualifier) -> Result<Visit> {
        self.residents.visit(version, *qualifier != Qualifier::Latest)
    }

    fn warm_guest(&self, version: &Version) -> Option<Guest> {
        loop {
            match self.standby.guests.take(&key(version))? {
                guest if guest.instance.is_usable() => return Some(guest),
                // This must not block, and the room for idle guests limits how many there are.
                guest => self.janitor.retire(guest, Some(Arc::new(()))),
            }
        }
    }

    fn warm_or_new_guest(
        &self,
        version: &Arc<Version>,
        observer: &dyn Observer,
    ) -> Result<(Guest, Timing)> {
        if let Some(guest) = self.warm_guest(version) {
            return Ok((guest, Timing::default()));
        }
        let key = key(version);
        let spare = self.standby.spares.take(&key).map(|spare| spare.process);
        tracing::debug!(function = %key.0, has_spare = spare.is_some(), "no guest is warm");
        let mode = Mode::RestoreOrBoot;
        let options = Options { mode, stream: true, may_record: true, spare, ..Options::default() };
        let (instance, timing) = start(version, options, observer)?;
        Ok((Guest::new(instance, version.clone(), self.listener.clone())?, timing))
    }

    fn keep_or_retire(&self, guest: Guest, limit: Option<Limit>) {
        let version = guest.version().clone();
        let config = &version.manifest.config;
        if config.fresh || !guest.instance.is_usable() {
            return self.janitor.retire(guest, limit);
        }
        let displaced = self.standby.guests.keep(key(&version), guest, config.memory_mib.into());
        displaced.into_iter().for_each(|guest| self.janitor.retire(guest, limit.clone()));
        self.janitor.freeze_soon();
    }

    /// Starts a VMM in the background for the next restore of `version`.
    pub fn start_spare(&self, version: &Arc<Version>) {
        self.janitor.start_spare(version.clone());
    }

    /// Makes the next restore as fast as it can be: its pages cached, and its VMM started.
    pub fn preload(&self, version: &Arc<Version>, observer: &dyn Observer) -> Result<()> {
        let strategy = Strategy::default();
        let snapshot = record::prepare(version, &strategy, observer)?.snapshot;
        match strategy.recipe(&snapshot)?.load {
            Some(load) => load.start()?.wait(),
            None => snapshot.preload()?,
        }
        self.standby.start_spare(version)
    }

    /// Ends the function's idle guests and VMMs, or pauses the one with its volume, and drops its
    /// files from the page cache.
    ///
    /// Pages that a running guest has mapped stay.
    pub fn evict(&self, name: &Name) -> Result<()> {
        let published = self.registry.published(name)?;
        self.residents.pause_if_idle(name);
        end_side_by_side(self.standby.guests.remove(|key, _| key.0 == *name));
        self.standby.spares.remove(|key, _| key.0 == *name);
        for number in published.versions {
            self.registry.open(name, Some(number))?.release()?;
        }
        Ok(())
    }

    /// Lets go at once of what is no longer published. That also happens every second.
    pub fn sweep(&self) {
        self.standby.sweep();
    }

    pub fn held(&self) -> HashMap<Name, Held> {
        let mut held = HashMap::<Name, Held>::new();
        for (name, mib) in self.standby.guests.weights().into_iter().chain(self.residents.idle()) {
            let entry = held.entry(name).or_default();
            entry.guests += 1;
            entry.guest_mib += mib;
        }
        for (name, _) in self.standby.spares.weights() {
            held.entry(name).or_default().spares += 1;
        }
        held
    }

    /// Ends all idle guests and VMMs, pauses those with a volume, and keeps none from now on.
    pub fn close(&self) {
        self.residents.close();
        end_side_by_side(self.standby.guests.close());
        self.standby.spares.close();
        self.janitor.wait();
        self.residents.await_all_gone();
    }
}

/// Each server may take its whole time to stop.
fn end_side_by_side(guests: Vec<Guest>) {
    std::thread::scope(|scope| {
        for guest in guests.into_iter().filter(|guest| guest.instance.needs_shutdown()) {
            let thread = std::thread::Builder::new().spawn_scoped(scope, || drop(guest));
            thread.or_log("end a guest beside others");
        }
    });
}
