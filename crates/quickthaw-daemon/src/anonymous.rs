//! Limits the requests and the memory of those who call a function's URL without the secret.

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
pub struct AnonymousLimits {
    limit: usize,
    in_flight: Mutex<HashMap<Name, usize>>,
    pub requests: ByteBudget,
    pub answers: ByteBudget,
}

/// One request, from its head until the end of its answer.
#[derive(Debug)]
pub struct AnonymousPermit {
    limits: Arc<AnonymousLimits>,
    function: Name,
}

#[derive(Debug)]
pub struct ByteBudget(Arc<Semaphore>);

/// Dropping it returns its bytes to the budget.
pub type Reservation = OwnedSemaphorePermit;

impl AnonymousLimits {
    pub fn new(limit: usize) -> Arc<Self> {
        let budget = || ByteBudget(Semaphore::new(BODY_BYTES).into());
        Arc::new(Self { limit, in_flight: Mutex::default(), requests: budget(), answers: budget() })
    }

    /// One function gets three quarters of the places at most.
    pub fn admit(self: &Arc<Self>, function: &Name) -> Outcome<AnonymousPermit> {
        let mut in_flight = lock(&self.in_flight);
        let own = in_flight.get(function).copied().unwrap_or(0);
        if own >= most_of(self.limit) || in_flight.values().sum::<usize>() >= self.limit {
            return Err(Failure::throttled("too many requests without the secret are under way"));
        }
        in_flight.insert(function.clone(), own + 1);
        Ok(AnonymousPermit { limits: self.clone(), function: function.clone() })
    }
}

impl Drop for AnonymousPermit {
    fn drop(&mut self) {
        let mut in_flight = lock(&self.limits.in_flight);
        in_flight.entry(self.function.clone()).and_modify(|count| *count -= 1);
        in_flight.retain(|_, count| *count > 0);
    }
}

impl ByteBudget {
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
        let limits = AnonymousLimits::new(8);
        let flood = |name: &str| {
            std::iter::from_fn(|| limits.admit(&name.parse().unwrap()).ok()).collect::<Vec<_>>()
        };
        let held = ["a", "b"].map(flood);
        assert_eq!(held.each_ref().map(Vec::len), [6, 2]);
        drop(held);
        assert!(lock(&limits.in_flight).is_empty());
    }
}
