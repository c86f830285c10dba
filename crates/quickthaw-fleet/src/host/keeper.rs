//! The thread that completes replicas, one at a time, and keeps the cache within its limit.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use quickthaw_sys::OrLog;

use super::cache::Cache;

const PERIOD: Duration = Duration::from_secs(5);
const RETRIES_PER_ROUND: usize = 4;
const MAX_WAITING: usize = 256;

/// A replica, as far as the keeper needs to know it.
pub trait Fetch: Send + Sync {
    /// Returns whether the replica is whole now.
    fn fetch_rest(&self) -> bool;
}

/// The thread ends when this is dropped.
#[derive(Debug)]
pub struct Keeper(SyncSender<Arc<dyn Fetch>>);

impl Keeper {
    pub fn start(cache: Arc<Cache>) -> io::Result<Self> {
        let (sender, wanted) = mpsc::sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("keeper".into()).spawn(move || run(&wanted, &cache))?;
        Ok(Self(sender))
    }

    /// False if too many are waiting.
    pub fn complete(&self, replica: Arc<dyn Fetch>) -> bool {
        self.0.try_send(replica).is_ok()
    }
}

fn run(wanted: &Receiver<Arc<dyn Fetch>>, cache: &Cache) {
    // Linux applies this to the thread, and to those that it starts.
    rustix::process::nice(10).or_log("lower the priority of background fetches");
    // What could not be completed is tried again for as long as something else uses it.
    let mut postponed = VecDeque::<Weak<dyn Fetch>>::new();
    let mut round_at = Instant::now() + PERIOD;
    loop {
        let mut due = match wanted.recv_timeout(round_at.saturating_duration_since(Instant::now()))
        {
            Err(RecvTimeoutError::Disconnected) => return,
            received => Vec::from_iter(received),
        };
        let is_round = Instant::now() >= round_at;
        if is_round {
            let oldest = std::iter::from_fn(|| postponed.pop_front());
            due.extend(oldest.filter_map(|replica| replica.upgrade()).take(RETRIES_PER_ROUND));
        }
        let failed = due.into_iter().filter(|replica| !replica.fetch_rest());
        postponed.extend(failed.map(|replica| Arc::downgrade(&replica)));
        if is_round {
            if cache.has_changed.load(Ordering::Relaxed) {
                cache.make_room(0);
            }
            round_at = Instant::now() + PERIOD;
        }
    }
}
