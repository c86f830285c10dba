//! The guests and the VMMs that wait for a request, oldest first.
//!
//! Ending one takes milliseconds, so none is dropped while the lock is held.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use quickthaw_sys::lock;
use quickthaw_vm::IdleVmm;

use crate::{Function, Instance, Name, Result, Store};

const SPARE_LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a guest stays warm after its last request.
    pub keep_alive: Duration,
    /// For all idle guests together. Each counts with all the memory that it could come to use.
    pub keep_alive_mib: u64,
    /// VMMs started ahead of need: one for each of the functions that were restored last.
    pub spares: usize,
    /// The least time between two refreshes of one profile. `None` turns them off.
    pub refresh: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Held {
    pub guests: usize,
    pub guest_mib: u64,
    pub spares: usize,
}

#[derive(Debug)]
pub struct Idle<T> {
    pub item: T,
    /// Declared after the process, which must end before its files may go.
    function: Arc<Function>,
    since: Instant,
}

pub type Guest = Idle<Instance>;
type Spare = Idle<Box<dyn IdleVmm>>;

impl<T> Idle<T> {
    pub fn new(function: &Arc<Function>, item: T) -> Self {
        Self { item, function: function.clone(), since: Instant::now() }
    }

    fn serves(&self, function: &Function) -> bool {
        self.function.manifest.version == function.manifest.version
            && self.function.name() == function.name()
    }

    fn mib(&self) -> u64 {
        self.function.manifest.config.memory_mib.into()
    }
}

#[derive(Debug, Default)]
struct Contents {
    guests: Vec<Guest>,
    spares: Vec<Spare>,
    closed: bool,
}

#[derive(Debug)]
pub struct Shelves {
    limits: Limits,
    contents: Mutex<Contents>,
}

impl Shelves {
    pub fn new(limits: Limits) -> Self {
        Self { limits, contents: Mutex::default() }
    }

    /// The one used last, so that those which a burst has left over grow old and go.
    pub fn take_guest(&self, function: &Function) -> Option<Instance> {
        let guests = &mut lock(&self.contents).guests;
        let fits = |guest: &Guest| guest.serves(function) && guest.item.is_usable();
        Some(guests.remove(guests.iter().rposition(fits)?).item)
    }

    /// Returns those that there is no room for.
    pub fn keep_guest(&self, guest: Guest) -> Vec<Guest> {
        let (Limits { keep_alive, keep_alive_mib, .. }, mut contents) =
            (self.limits, lock(&self.contents));
        if contents.closed || keep_alive.is_zero() || guest.mib() > keep_alive_mib {
            return vec![guest];
        }
        contents.guests.push(guest);
        let mut total: u64 = contents.guests.iter().map(Guest::mib).sum();
        let in_excess = |guest: &mut Guest| {
            let over = total > keep_alive_mib;
            total -= guest.mib();
            over
        };
        contents.guests.extract_if(.., in_excess).collect()
    }

    pub fn take_spare(&self, function: &Function) -> Option<Box<dyn IdleVmm>> {
        let spares = &mut lock(&self.contents).spares;
        Some(spares.remove(spares.iter().position(|spare| spare.serves(function))?).item)
    }

    /// The last of `wanted`, each once, and no more than there is room for.
    pub fn worth_providing(&self, wanted: Vec<Arc<Function>>) -> Vec<Arc<Function>> {
        let mut seen = HashSet::new();
        let is_new = |function: &Arc<Function>| seen.insert(function.folder().to_owned());
        wanted.into_iter().rev().filter(is_new).take(self.limits.spares).collect()
    }

    /// Starts a VMM for `function` unless one is waiting, and blocks until it is ready.
    pub fn provide_spare(&self, function: &Arc<Function>) -> Result<()> {
        let is_wanted = |contents: &Contents| {
            !contents.closed && !contents.spares.iter().any(|spare| spare.serves(function))
        };
        let is_possible = self.limits.spares > 0 && function.arriving().is_none();
        if !is_possible || !is_wanted(&lock(&self.contents)) {
            return Ok(());
        }
        let mut blank = function.restorable()?.spawn()?;
        blank.wait_until_idle()?;
        let mut contents = lock(&self.contents);
        if is_wanted(&contents) {
            contents.spares.push(Spare::new(function, blank));
        }
        let displaced =
            (contents.spares.len() > self.limits.spares).then(|| contents.spares.remove(0));
        drop(contents);
        drop(displaced);
        Ok(())
    }

    /// Ends what is too old, has died, or is no longer published.
    ///
    /// Returns the functions whose guests grew old, since their next start is a restore.
    pub fn sweep(&self, store: &Store) -> Vec<Arc<Function>> {
        let published = |name: Name| {
            let (_, versions) = store.known_versions(&name).unwrap_or_default();
            (name, versions)
        };
        let heads: HashMap<_, _> = self.held().into_keys().map(published).collect();
        let is_withdrawn = |function: &Function| {
            let versions = heads.get(function.name());
            versions.is_some_and(|versions| !versions.contains(&function.manifest.version))
        };
        let is_old = |guest: &Guest| guest.since.elapsed() >= self.limits.keep_alive;
        let ended = self.remove(
            |guest| is_old(guest) || !guest.item.is_usable() || is_withdrawn(&guest.function),
            |spare| {
                spare.since.elapsed() >= SPARE_LIFETIME
                    || !spare.item.process().is_running()
                    || is_withdrawn(&spare.function)
            },
        );
        ended.into_iter().filter(is_old).map(|guest| guest.function).collect()
    }

    pub fn clear(&self, name: &Name) {
        self.remove(|guest| guest.function.name() == name, |spare| spare.function.name() == name);
    }

    pub fn close(&self) {
        lock(&self.contents).closed = true;
        self.remove(|_| true, |_| true);
    }

    pub fn held(&self) -> HashMap<Name, Held> {
        let (contents, mut held) = (lock(&self.contents), HashMap::<Name, Held>::new());
        for guest in &contents.guests {
            let entry = held.entry(guest.function.name().clone()).or_default();
            entry.guests += 1;
            entry.guest_mib += guest.mib();
        }
        for spare in &contents.spares {
            held.entry(spare.function.name().clone()).or_default().spares += 1;
        }
        held
    }

    fn remove(&self, guest: impl Fn(&Guest) -> bool, spare: impl Fn(&Spare) -> bool) -> Vec<Guest> {
        let mut contents = lock(&self.contents);
        let guests = contents.guests.extract_if(.., |candidate| guest(candidate)).collect();
        let spares: Vec<_> = contents.spares.extract_if(.., |candidate| spare(candidate)).collect();
        drop(contents);
        drop(spares);
        guests
    }
}
