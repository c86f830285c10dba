//! Limits what those can hold who call a function's URL without the secret.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use quickthaw_store::Name;
use quickthaw_sys::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::SMALL_BODY_BYTES;
use crate::failure::{Failure, Outcome};
use crate::gate::most_of;

/// For the large bodies of handlers' requests, and as much again for those of their answers. A
/// server's are never held.
const BODY_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub struct Strangers {
    limit: usize,
    visits: Mutex<HashMap<Name, usize>>,
    pub requests: Room,
    pub answers: Room,
}

/// One request, from its head until the end of its answer.
#[derive(Debug)]
pub struct Visit {
    strangers: Arc<Strangers>,
    function: Name,
}

#[derive(Debug)]
pub struct Room(Arc<Semaphore>);

/// Dropping it frees the room.
pub type Reservation = OwnedSemaphorePermit;

impl Strangers {
    pub fn new(limit: usize) -> Arc<Self> {
        let [requests, answers] = [(); 2].map(|()| Room(Semaphore::new(BODY_BYTES).into()));
        Arc::new(Self { limit, visits: Mutex::default(), requests, answers })
    }

    /// One function gets three quarters of the places at most.
    pub fn admit(self: &Arc<Self>, function: &Name) -> Outcome<Visit> {
        let mut visits = lock(&self.visits);
        let own = visits.get(function).copied().unwrap_or(0);
        if own >= most_of(self.limit) || visits.values().sum::<usize>() >= self.limit {
            return Err(Failure::throttled("too many requests without the secret are under way"));
        }
        visits.insert(function.clone(), own + 1);
        Ok(Visit { strangers: self.clone(), function: function.clone() })
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let mut visits = lock(&self.strangers.visits);
        visits.entry(self.function.clone()).and_modify(|count| *count -= 1);
        visits.retain(|_, count| *count > 0);
    }
}

impl Room {
    /// A small body always fits.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        let counted = if bytes <= SMALL_BODY_BYTES { 0 } else { bytes.try_into().ok()? };
        self.0.clone().try_acquire_many_owned(counted).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_function_leaves_room_for_another() {
        let strangers = Strangers::new(8);
        let flood = |name: &str| {
            std::iter::from_fn(|| strangers.admit(&name.parse().unwrap()).ok()).collect::<Vec<_>>()
        };
        let held = ["a", "b"].map(flood);
        assert_eq!(held.each_ref().map(Vec::len), [6, 2]);
        drop(held);
        assert!(lock(&strangers.visits).is_empty());
    }
}
