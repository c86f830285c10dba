//! Doing many requests at once, and doing one request once for many.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use quickthaw_sys::{OrLog, join_scoped, lock};

use crate::error::{Error, Result};

/// Requests at once, for one job.
const WIDTH: usize = 16;

/// Starts on `items` in their order, and returns the results in it. The first error stops the rest.
pub fn in_parallel<I: Sync, T: Send, E: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    on_threads(WIDTH, items, work)
}

/// The same, for work that keeps a core busy.
pub fn on_all_cores<I: Sync, T: Send, E: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    on_threads(CORES.min(WIDTH), items, work)
}

fn on_threads<I: Sync, T: Send, E: Send>(
    width: usize,
    items: &[I],
    work: impl Fn(&I) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    let next = AtomicUsize::new(0);
    let worker = || -> Result<Vec<(usize, T)>, E> {
        let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let taken = places.map_while(|place| Some((place, items.get(place)?)));
        let done: Result<_, E> = taken.map(|(place, item)| Ok((place, work(item)?))).collect();
        done.inspect_err(|_| next.store(items.len(), Ordering::Relaxed))
    };
    let mut done = std::thread::scope(|scope| {
        // With fewer threads than hoped for, the work only takes longer.
        let spawn = |_| {
            std::thread::Builder::new()
                .spawn_scoped(scope, worker)
                .or_log("start a thread for requests")
        };
        let others: Vec<_> = (1..width.min(items.len())).filter_map(spawn).collect();
        let mut done = worker()?;
        for other in others {
            done.extend(join_scoped(other)?);
        }
        Ok::<_, E>(done)
    })?;
    done.sort_unstable_by_key(|&(place, _)| place);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

/// Callers who want the same thing at the same time share one attempt, and its failure too. So
/// nobody waits for longer than one attempt takes.
#[derive(Debug)]
pub struct Flights<K, T = (), E = Error>(Mutex<HashMap<K, Flight<T, E>>>);

type Flight<T, E> = Arc<OnceLock<Result<T, E>>>;

impl<K, T, E> Default for Flights<K, T, E> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, T: Clone, E: Clone> Flights<K, T, E> {
    pub fn join(&self, key: K, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let flight = lock(&self.0).entry(key.clone()).or_default().clone();
        let lead = || {
            let result = work();
            lock(&self.0).remove(&key);
            result
        };
        flight.get_or_init(lead).clone()
    }
}
