//! Doing many requests at once, and doing one request once for many.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use quickthaw_sys::{OrLog, join_scoped, lock};

use crate::error::Result;

/// Requests at once, for one job.
const WIDTH: usize = 16;

/// Starts on `items` in their order, and returns the results in it. The first error stops the rest.
pub fn in_parallel<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let worker = || -> Result<Vec<(usize, T)>> {
        let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let taken = places.map_while(|place| Some((place, items.get(place)?)));
        let done: Result<_> = taken.map(|(place, item)| Ok((place, work(item)?))).collect();
        done.inspect_err(|_| next.store(items.len(), Ordering::Relaxed))
    };
    let mut done = std::thread::scope(|scope| {
        // With fewer threads than hoped for, the work only takes longer.
        let spawn = |_| {
            std::thread::Builder::new()
                .spawn_scoped(scope, worker)
                .or_log("start a thread for requests")
        };
        let others: Vec<_> = (1..WIDTH.min(items.len())).filter_map(spawn).collect();
        let mut done = worker()?;
        for other in others {
            done.extend(join_scoped(other)?);
        }
        Result::Ok(done)
    })?;
    done.sort_unstable_by_key(|&(place, _)| place);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

/// Callers who want the same thing at the same time share one attempt, and its failure too. So
/// nobody waits for longer than one attempt takes.
#[derive(Debug)]
pub struct Flights<K, T = ()>(Mutex<HashMap<K, Arc<OnceLock<Result<T>>>>>);

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, T: Clone> Flights<K, T> {
    pub fn join(&self, key: K, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let flight = lock(&self.0).entry(key.clone()).or_default().clone();
        let lead = || {
            let result = work();
            lock(&self.0).remove(&key);
            result
        };
        flight.get_or_init(lead).clone()
    }
}
