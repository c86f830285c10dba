//! Answers each request from the cheapest guest there is: a warm one, a restored one, a booted one.
//!
//! The pool does not limit how many requests run at once; its caller does. Other processes may
//! change the store at any time, so every request reads which version is current.

mod drift;
mod janitor;
mod shelves;
mod start;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use quickthaw_sys::{lock, procfs};

use self::drift::Refresher;
use self::janitor::Janitor;
use self::shelves::{Guest, Shelves};
pub use self::shelves::{Held, Limits};
use crate::invoke::Start;
use crate::{
    Answer, Error, Function, FunctionError, Instance, Name, Observer, Phase, Request, Result,
    Store, Strategy,
};

/// Hears of the work that the pool does in the background.
pub trait Listener: Send + Sync {
    /// The profile was recorded anew, and `bytes` of what an event touched were not in it.
    fn refreshed(&self, function: &Name, bytes: u64);
    fn failed(&self, function: &Name, doing: &str, error: &Error);
}

#[derive(Debug)]
pub struct Served {
    pub answer: Answer,
    pub start: Start,
    pub phases: Vec<Phase>,
}

#[derive(Debug)]
pub struct Pool {
    store: Store,
    /// The versions that a request or a guest holds open.
    open: Mutex<HashMap<(Name, u64), Weak<Function>>>,
    shelves: Arc<Shelves>,
    janitor: Janitor,
    refresher: Refresher,
}

impl Pool {
    pub fn new(store: Store, limits: Limits, listener: Arc<dyn Listener>) -> io::Result<Self> {
        let shelves = Arc::new(Shelves::new(limits));
        Ok(Self {
            janitor: Janitor::start(store.clone(), shelves.clone(), listener.clone())?,
            refresher: Refresher::start(limits.refresh, listener)?,
            open: Mutex::default(),
            store,
            shelves,
        })
    }

    /// A published version, or else the current one.
    pub fn resolve(&self, name: &Name, wanted: Option<u64>) -> Result<Arc<Function>> {
        let (current, published) = self.store.versions(name)?;
        let version = wanted.unwrap_or(current);
        // While a version is open, its number is not given out again.
        let known = lock(&self.open).get(&(name.clone(), version)).and_then(Weak::upgrade);
        if let Some(function) = known.filter(|_| published.contains(&version)) {
            return Ok(function);
        }
        let function = Arc::new(self.store.version(name, wanted)?);
        let mut open = lock(&self.open);
        open.retain(|_, function| function.strong_count() > 0);
        open.insert((name.clone(), function.manifest.version), Arc::downgrade(&function));
        Ok(function)
    }

    /// An error means that no guest could be started, so the function has not seen the event.
    pub fn invoke(
        &self,
        function: &Arc<Function>,
        request: &Request,
        observer: &dyn Observer,
    ) -> Result<Served> {
        let mut phases = Vec::new();
        let (start, mut instance) = match self.shelves.take_guest(function) {
            Some(instance) => (Start::Warm, instance),
            None => start::cheapest(function, &self.shelves, &mut phases, observer)?,
        };
        let began = Instant::now();
        let answer = execute(&mut instance, request, observer);
        phases.push(Phase::since("execute", began));
        if start == Start::Restore {
            phases.extend(start::prefetch_phase(&instance, &phases));
            let missed_bytes = procfs::read_bytes(instance.process().id());
            if answer.is_ok() && instance.thawed().is_some() {
                self.refresher.consider(function, &request.event, missed_bytes);
            }
        }
        if function.manifest.config.fresh || !instance.is_usable() {
            self.janitor.retire(Guest::new(function, instance));
        } else {
            instance.settle();
            let displaced = self.shelves.keep_guest(Guest::new(function, instance));
            displaced.into_iter().for_each(|guest| self.janitor.retire(guest));
        }
        if let Some(supply) = function.arriving() {
            supply.clone().complete_later();
        } else if start == Start::Restore {
            self.expect(function);
        }
        Ok(Served { answer, start, phases })
    }

    /// Starts a VMM in the background for the next restore of `function`.
    pub fn expect(&self, function: &Arc<Function>) {
        self.janitor.provide(function.clone());
    }

    /// Makes the next restore as fast as it can be: its pages cached, and its VMM started.
    pub fn preload(&self, function: &Arc<Function>, observer: &dyn Observer) -> Result<()> {
        let strategy = Strategy::default();
        let snapshot = function.prepare(&strategy, observer)?.snapshot;
        match strategy.recipe(&snapshot)?.load {
            Some(load) => load.start()?.wait(),
            None => snapshot.preload()?,
        }
        self.shelves.provide_spare(function)
    }

    /// Ends the function's idle guests and VMMs, and drops its files from the page cache.
    ///
    /// Pages that a running guest has mapped stay.
    pub fn evict(&self, name: &Name) -> Result<()> {
        let (_, versions) = self.store.versions(name)?;
        self.shelves.clear(name);
        versions.iter().try_for_each(|&version| self.store.version(name, Some(version))?.release())
    }

    /// Lets go at once of what is no longer published. That also happens every second.
    pub fn sweep(&self) {
        self.shelves.sweep(&self.store);
    }

    /// What is waiting for a request, by function.
    pub fn held(&self) -> HashMap<Name, Held> {
        self.shelves.held()
    }

    /// Ends all idle guests and VMMs, and keeps none from now on.
    pub fn close(&self) {
        self.shelves.close();
        self.janitor.wait();
    }
}

/// A guest that breaks down may have acted on the event, so that is the function's failure.
pub fn execute(instance: &mut Instance, request: &Request, observer: &dyn Observer) -> Answer {
    let answer = instance.invoke(request, observer);
    answer.unwrap_or_else(|error| Err(FunctionError::fatal("Sandbox.Failure", error.to_string())))
}
