//! This host's view of which versions are published.
//!
//! It is never older than the configured staleness while the store answers. While the store does
//! not, the last view stands, and no request waits for a newer one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use quickthaw_pages::cache::write_whole;
use quickthaw_pages::{Error, found};
use quickthaw_store::Name;
use quickthaw_sys::{OrLog, lock};

use super::cache::Cache;
use crate::bucket::Bucket;
use crate::bucket::head::{self, Head};
use crate::error::Result;

/// How long a request waits for a newer head, when it could go on with an older one.
const BRIEFLY: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Debug)]
struct Seen {
    head: Arc<Head>,
    /// The head was the newest at this time or later. `None` if it comes from the disk.
    at: Option<Instant>,
    is_refreshing: bool,
}

#[derive(Debug)]
pub struct Heads {
    bucket: Arc<Bucket>,
    cache: Arc<Cache>,
    staleness: Duration,
    seen: Mutex<HashMap<Name, Seen>>,
    is_store_down: AtomicBool,
}

impl Heads {
    pub fn new(bucket: Arc<Bucket>, cache: Arc<Cache>, staleness: Duration) -> Arc<Self> {
        Arc::new(Self {
            bucket,
            cache,
            staleness,
            seen: Mutex::default(),
            is_store_down: false.into(),
        })
    }

    /// The last view and its age, without asking the store.
    pub fn known(&self, name: &Name) -> Option<(Arc<Head>, Duration)> {
        let mut all = lock(&self.seen);
        if !all.contains_key(name) {
            let head = Arc::new(self.cache.head(name)?);
            all.insert(name.clone(), Seen { head, at: None, is_refreshing: false });
        }
        all.get(name)
            .map(|seen| (seen.head.clone(), seen.at.map_or(Duration::MAX, |at| at.elapsed())))
    }

    /// A view that lacks what `suffices` looks for is renewed at once, so new things are never late.
    pub fn get(
        self: &Arc<Self>,
        name: &Name,
        suffices: impl Fn(&Head) -> bool,
    ) -> Result<Arc<Head>> {
        let Some((head, age)) = self.known(name).filter(|(head, _)| suffices(head)) else {
            let asked = Instant::now();
            return Ok(self.remember(name, self.bucket.head(name)?, asked));
        };
        if age >= self.staleness && !self.is_store_down.load(Ordering::Relaxed) {
            return match self.refresh(name, BRIEFLY) {
                // A later release has changed the head, and may have closed what this view leaves open.
                Err(error @ Error::Unusable { .. }) => Err(error.into()),
                renewed => Ok(renewed.or_log("renew a head").unwrap_or(head)),
            };
        }
        if age >= self.staleness / 2 {
            self.refresh_in_background(name);
        }
        Ok(head)
    }

    pub fn update<T>(
        &self,
        name: &Name,
        change: impl FnMut(&mut Head) -> T,
    ) -> Result<(Arc<Head>, T)> {
        let (head, value) = self.bucket.update_head(name, change)?;
        Ok((self.remember(name, head, Instant::now()), value))
    }

    fn refresh(&self, name: &Name, timeout: Duration) -> quickthaw_pages::Result<Arc<Head>> {
        let asked = Instant::now();
        let key = head::key(name);
        let object = found(self.bucket.get_once(&key, None, timeout));
        let was_down = self.is_store_down.swap(object.is_err(), Ordering::Relaxed);
        if let (Err(cause), false) = (&object, was_down) {
            tracing::warn!(%cause, "serving the versions that were last seen");
        }
        let head = match object?.map(|object| head::parse(&key, &object.bytes)) {
            None | Some(Err(Error::Damaged { .. })) => self.bucket.head(name)?,
            Some(parsed) => parsed?,
        };
        Ok(self.remember(name, head, asked))
    }

    fn refresh_in_background(self: &Arc<Self>, name: &Name) {
        if self.set_refreshing(name, true) {
            return;
        }
        let heads = self.clone();
        let wanted = name.clone();
        let refresh = move || {
            if heads.refresh(&wanted, heads.bucket.time_for(0)).or_log("renew a head").is_none() {
                std::thread::sleep(BRIEFLY);
            }
            heads.set_refreshing(&wanted, false);
        };
        let spawned = std::thread::Builder::new().name("head".into()).spawn(refresh);
        if spawned.or_log("start a thread to renew a head").is_none() {
            self.set_refreshing(name, false);
        }
    }

    /// Returns what it was.
    fn set_refreshing(&self, name: &Name, state: bool) -> bool {
        let mut all = lock(&self.seen);
        all.get_mut(name).is_some_and(|seen| std::mem::replace(&mut seen.is_refreshing, state))
    }

    /// Returns `head`, whether or not a newer one has been seen.
    fn remember(&self, name: &Name, head: Head, at: Instant) -> Arc<Head> {
        let head = Arc::new(head);
        let path = self.cache.head_path(name);
        let mut all = lock(&self.seen);
        let is_outdated = all.get(name).is_some_and(|seen| seen.at > Some(at));
        // Names that never existed take no room.
        if is_outdated || !head.exists() && !all.contains_key(name) && !path.exists() {
            return head;
        }
        let encoded = head.encode();
        if std::fs::read(&path).ok().as_ref() != Some(&encoded) {
            // On a full disk, the old head must not outlast a restart, and its block makes room.
            let replace =
                |_| std::fs::remove_file(&path).and_then(|()| write_whole(&path, &encoded));
            write_whole(&path, &encoded).or_else(replace).or_log("cache a head");
            self.cache.note_change();
        }
        if all.len() >= MAX_REMEMBERED {
            all.clear();
        }
        let is_refreshing = all.get(name).is_some_and(|seen| seen.is_refreshing);
        all.insert(name.clone(), Seen { head: head.clone(), at: Some(at), is_refreshing });
        head
    }
}
