//! What waits for a request, oldest first: warm guests in one set, and spare VMMs in another.
//!
//! Ending a process takes milliseconds, so what leaves a set is returned, and never dropped under
//! its lock.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use quickthaw_store::Name;
use quickthaw_sys::lock;

/// A function and one of its versions.
pub type Key = (Name, u64);

#[derive(Debug)]
struct Entry<T> {
    key: Key,
    item: T,
    weight: u64,
    since: Instant,
}

#[derive(Debug)]
pub struct IdleSet<T> {
    /// The most that the items may weigh together.
    capacity: u64,
    lifetime: Duration,
    /// `None` once it is closed.
    entries: Mutex<Option<Vec<Entry<T>>>>,
}

impl<T> IdleSet<T> {
    pub fn new(capacity: u64, lifetime: Duration) -> Self {
        Self { capacity, lifetime, entries: Mutex::new(Some(Vec::new())) }
    }

    /// Whether an item for `key` would be kept, and would be the only one.
    pub fn lacks(&self, key: &Key) -> bool {
        let is_absent = |entries: &Vec<Entry<T>>| entries.iter().all(|entry| entry.key != *key);
        self.capacity > 0 && lock(&self.entries).as_ref().is_some_and(is_absent)
    }

    /// The one that came last, so that those which a burst has left over grow old and go.
    pub fn take(&self, key: &Key) -> Option<T> {
        let mut entries = lock(&self.entries);
        let entries = entries.as_mut()?;
        Some(entries.remove(entries.iter().rposition(|entry| entry.key == *key)?).item)
    }

    /// Returns what there is no room for: the oldest items, or else this one.
    pub fn keep(&self, key: Key, item: T, weight: u64) -> Vec<T> {
        let mut entries = lock(&self.entries);
        let fits = weight <= self.capacity && !self.lifetime.is_zero();
        let Some(entries) = entries.as_mut().filter(|_| fits) else { return vec![item] };
        entries.push(Entry { key, item, weight, since: Instant::now() });
        let mut total: u64 = entries.iter().map(|entry| entry.weight).sum();
        let in_excess = |entry: &mut Entry<T>| {
            let is_over = total > self.capacity;
            total -= entry.weight;
            is_over
        };
        entries.extract_if(.., in_excess).map(|entry| entry.item).collect()
    }

    pub fn remove(&self, unwanted: impl Fn(&Key, &T) -> bool) -> Vec<T> {
        self.extract(|entry| unwanted(&entry.key, &entry.item))
    }

    pub fn remove_expired(&self, now: Instant) -> Vec<T> {
        self.extract(|entry| now.saturating_duration_since(entry.since) >= self.lifetime)
    }

    /// Keeps nothing from now on.
    pub fn close(&self) -> Vec<T> {
        lock(&self.entries).take().into_iter().flatten().map(|entry| entry.item).collect()
    }

    /// Visits each item, and returns whether `is_done` held for all. It must not block.
    pub fn visit_all(&self, mut is_done: impl FnMut(&mut T) -> bool) -> bool {
        let mut entries = lock(&self.entries);
        let verdicts = entries.iter_mut().flatten().map(|entry| is_done(&mut entry.item));
        verdicts.filter(|is_done| !is_done).count() == 0
    }

    /// The function and the weight of each item.
    pub fn weights(&self) -> Vec<(Name, u64)> {
        let entries = lock(&self.entries);
        entries.iter().flatten().map(|entry| (entry.key.0.clone(), entry.weight)).collect()
    }

    fn extract(&self, unwanted: impl Fn(&Entry<T>) -> bool) -> Vec<T> {
        let mut entries = lock(&self.entries);
        let Some(entries) = entries.as_mut() else { return Vec::new() };
        entries.extract_if(.., |entry| unwanted(entry)).map(|entry| entry.item).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn key(name: &str, version: u64) -> Key {
        (name.parse().unwrap(), version)
    }

    #[test]
    fn the_newest_of_the_same_version_is_taken() {
        let set = IdleSet::new(10, MINUTE);
        for (item, key) in
            [key("a", 1), key("a", 1), key("a", 2), key("b", 1)].into_iter().enumerate()
        {
            assert_eq!(set.keep(key, item, 1), [0; 0]);
        }
        assert_eq!([(); 3].map(|()| set.take(&key("a", 1))), [Some(1), Some(0), None]);
        assert!(set.lacks(&key("a", 1)) && !set.lacks(&key("a", 2)));
    }

    #[test]
    fn the_oldest_make_room_but_not_for_one_that_never_fits() {
        let set = IdleSet::new(10, MINUTE);
        for item in ["first", "second", "third"] {
            set.keep(key("a", 1), item, 3);
        }
        assert_eq!(set.keep(key("b", 1), "huge", 11), ["huge"]);
        assert_eq!(set.keep(key("b", 1), "large", 7), ["first", "second"]);
        assert_eq!(set.weights().iter().map(|(_, weight)| weight).sum::<u64>(), 10);
    }

    #[test]
    fn items_expire_after_their_lifetime() {
        let set = IdleSet::new(10, MINUTE);
        let before = Instant::now();
        set.keep(key("a", 1), "item", 1);
        assert!(set.remove_expired(before + MINUTE / 2).is_empty());
        assert_eq!(set.remove_expired(Instant::now() + MINUTE), ["item"]);
        assert_eq!(IdleSet::new(10, Duration::ZERO).keep(key("a", 1), "item", 1), ["item"]);
    }

    #[test]
    fn a_closed_set_keeps_nothing() {
        let set = IdleSet::new(10, MINUTE);
        set.keep(key("a", 1), "early", 1);
        assert_eq!(set.close(), ["early"]);
        assert_eq!(set.keep(key("a", 1), "late", 1), ["late"]);
        assert!(!set.lacks(&key("a", 1)));
    }
}
