//! Looks after idle guests and spare VMMs, on a thread that no request waits for.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use quickthaw_store::{Name, Registry, Version};
use quickthaw_sys::{OrLog, join, lock};
use quickthaw_vm::IdleVmm;

use super::guest::{FREEZE_AFTER, Guest};
use super::idle::{IdleSet, Key};
use super::settings::{Limits, Listener};
use crate::error::Result;
use crate::restorable::Restorable;

const SWEEP_PERIOD: Duration = Duration::from_secs(1);
const COLLECTION_PERIOD: Duration = Duration::from_secs(600);
const SPARE_LIFETIME: Duration = Duration::from_secs(3600);

/// The most guests that are waiting for a server or extensions to end, unless a caller limits them.
const MAX_SHUTDOWNS: usize = 16;

/// What a caller holds for a guest, and of which there are only so many.
pub type Limit = Arc<dyn Send + Sync>;

/// A VMM that was started ahead of need.
#[derive(Debug)]
pub struct Spare {
    pub process: Box<dyn IdleVmm>,
    /// Declared after the process, which must end before its files may go.
    _version: Arc<Version>,
}

pub fn key(version: &Version) -> Key {
    (version.name().clone(), version.number())
}

/// All that waits for a request.
#[derive(Debug)]
pub struct Standby {
    /// Each weighs its memory in MiB.
    pub guests: IdleSet<Guest>,
    pub spares: IdleSet<Spare>,
    max_spares: usize,
    registry: Arc<dyn Registry>,
    shutdowns: Mutex<VecDeque<JoinHandle<()>>>,
}

impl Standby {
    pub fn new(registry: Arc<dyn Registry>, limits: Limits) -> Self {
        Self {
            guests: IdleSet::new(limits.keep_alive_mib, limits.keep_alive),
            spares: IdleSet::new(limits.spares as u64, SPARE_LIFETIME),
            max_spares: limits.spares,
            registry,
            shutdowns: Mutex::default(),
        }
    }

    /// A shutdown may take long, so each gets a thread, which keeps `limit` until it is done. Without
    /// one, the caller waits if there are many.
    fn shut_down_in_background(&self, guest: Guest, limit: Option<Limit>) {
        let oldest = {
            let mut shutdowns = lock(&self.shutdowns);
            shutdowns.retain(|thread| !thread.is_finished());
            let must_wait = limit.is_none() && shutdowns.len() >= MAX_SHUTDOWNS;
            must_wait.then(|| shutdowns.pop_front()).flatten()
        };
        oldest.map(join);
        let thread =
            std::thread::Builder::new().name("shutdown".into()).spawn(|| drop((guest, limit)));
        lock(&self.shutdowns).extend(thread.or_log("end a guest in the background"));
    }

    /// Starts a VMM for `version` unless one is waiting, and blocks until it is ready.
    pub fn start_spare(&self, version: &Arc<Version>) -> Result<()> {
        let key = key(version);
        if version.arriving().is_none() && !version.manifest.has_volume() && self.spares.lacks(&key)
        {
            let mut process = Restorable::check(version)?.spawn()?;
            process.wait_until_idle()?;
            if self.spares.lacks(&key) {
                self.spares.keep(key, Spare { process, _version: version.clone() }, 1);
            }
        }
        Ok(())
    }

    /// Ends what is too old, has died, or is no longer published.
    ///
    /// Returns the versions whose guests grew old, since their next start is a restore.
    pub fn sweep(&self) -> Vec<Arc<Version>> {
        let held = self.guests.weights().into_iter().chain(self.spares.weights());
        let is_withdrawn = withdrawn(&*self.registry, held.map(|(name, _)| name).collect());
        let ended =
            self.guests.remove(|key, guest| is_withdrawn(key) || !guest.instance.is_usable());
        self.spares.remove(|key, spare| is_withdrawn(key) || !spare.process.process().is_running());
        self.spares.remove_expired(Instant::now());
        let expired = self.guests.remove_expired(Instant::now());
        let versions = expired.iter().map(|guest| guest.version().clone()).collect();
        for guest in ended.into_iter().chain(expired).filter(|it| it.instance.needs_shutdown()) {
            self.shut_down_in_background(guest, None);
        }
        versions
    }

    fn is_current(&self, version: &Version) -> bool {
        let published = self.registry.last_seen(version.name()).or_log("read a head").flatten();
        published.is_some_and(|published| published.current == version.number())
    }
}

/// Tells which versions of `names` are no longer published. A head that cannot be read withdraws none.
fn withdrawn(registry: &dyn Registry, names: HashSet<Name>) -> impl Fn(&Key) -> bool + use<> {
    let numbers = |name: Name| {
        let published = registry.last_seen(&name).or_log("read a head")?;
        Some((name, published.map(|published| published.versions).unwrap_or_default()))
    };
    let heads: HashMap<_, _> = names.into_iter().filter_map(numbers).collect();
    move |(name, number)| heads.get(name).is_some_and(|numbers| !numbers.contains(number))
}

enum Task {
    Reap(Box<Guest>),
    /// A guest has become idle.
    Freeze,
    StartSpare(Arc<Version>),
    /// Dropped when all earlier tasks are done.
    Signal(Sender<()>),
}

/// The thread ends when this is dropped.
#[derive(Debug)]
pub struct Janitor {
    tasks: Sender<Task>,
    standby: Arc<Standby>,
}

impl Janitor {
    pub fn start(standby: Arc<Standby>, listener: Arc<dyn Listener>) -> io::Result<Self> {
        let (sender, tasks) = mpsc::channel();
        let janitor = Self { tasks: sender, standby: standby.clone() };
        let work = move || run(&tasks, &standby, &*listener);
        std::thread::Builder::new().name("janitor".into()).spawn(work)?;
        Ok(janitor)
    }

    /// Kills the guest now, so that its memory is free however long the list of tasks is.
    pub fn retire(&self, guest: Guest, limit: Option<Limit>) {
        if guest.instance.needs_shutdown() {
            return self.standby.shut_down_in_background(guest, limit);
        }
        guest.instance.process().kill();
        self.send(Task::Reap(Box::new(guest)));
    }

    pub fn freeze_soon(&self) {
        self.send(Task::Freeze);
    }

    pub fn start_spare(&self, version: Arc<Version>) {
        self.send(Task::StartSpare(version));
    }

    pub fn wait(&self) {
        let (signal, done) = mpsc::channel();
        self.send(Task::Signal(signal));
        _ = done.recv();
        let shutdowns = std::mem::take(&mut *lock(&self.standby.shutdowns));
        shutdowns.into_iter().for_each(join);
    }

    fn send(&self, task: Task) {
        self.tasks.send(task).or_log("reach the janitor");
    }
}

fn run(tasks: &Receiver<Task>, standby: &Standby, listener: &dyn Listener) {
    let mut sweep_at = Instant::now();
    let mut collect_at = Instant::now();
    let mut freeze_at = None;
    loop {
        let wake_at = freeze_at.unwrap_or(sweep_at).min(sweep_at);
        let first = match tasks.recv_timeout(wake_at.saturating_duration_since(Instant::now())) {
            Err(RecvTimeoutError::Disconnected) => return,
            task => task.ok(),
        };
        let mut wanted = Vec::new();
        let mut signals = Vec::new();
        for task in first.into_iter().chain(tasks.try_iter().collect::<Vec<_>>()) {
            match task {
                Task::Reap(guest) => drop(guest),
                Task::Freeze => _ = freeze_at.get_or_insert(Instant::now() + FREEZE_AFTER),
                Task::StartSpare(version) => wanted.push(version),
                Task::Signal(signal) => signals.push(signal),
            }
        }
        if freeze_at.is_some_and(|at| Instant::now() >= at) {
            let are_frozen = standby.guests.visit_all(Guest::freeze);
            freeze_at = (!are_frozen).then(|| Instant::now() + FREEZE_AFTER);
        }
        if Instant::now() >= sweep_at {
            wanted.extend(standby.sweep());
            sweep_at = Instant::now() + SWEEP_PERIOD;
        }
        // Requests can ask for VMMs faster than one thread starts them, so only the last are heard.
        let mut seen = HashSet::new();
        let latest = wanted.into_iter().rev().filter(|version| seen.insert(key(version)));
        for version in latest.take(standby.max_spares).filter(|version| standby.is_current(version))
        {
            if let Err(error) = standby.start_spare(&version) {
                listener.failed(version.name(), "starting a VMM ahead of need", &error);
            }
        }
        drop(signals);
        if Instant::now() >= collect_at {
            standby.registry.collect_garbage();
            collect_at = Instant::now() + COLLECTION_PERIOD;
        }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_store::{Home, Local};

    use super::*;

    #[test]
    fn a_head_that_cannot_be_read_withdraws_nothing() {
        let home = tempfile::tempdir().unwrap();
        let heads = [("good", r#"{"format": 1, "current": 2, "versions": [2]}"#), ("bad", "{")];
        for (name, head) in heads {
            let dir = home.path().join("functions").join(name);
            std::fs::create_dir_all(&dir).unwrap();
            std::fs::write(dir.join("head.json"), head).unwrap();
        }
        let names = ["good", "bad", "deleted"].map(|name| name.parse::<Name>().unwrap());
        let is_withdrawn = withdrawn(&Local::new(Home::new(home.path())), names.clone().into());
        assert_eq!(names.clone().map(|name| is_withdrawn(&(name, 1))), [true, false, true]);
        assert_eq!(names.map(|name| is_withdrawn(&(name, 2))), [false, false, true]);
    }
}
