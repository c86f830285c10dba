//! One host's cache of the bucket. All of it can be lost at any moment.

mod cache;
mod eviction;
pub mod heads;
mod keeper;
mod pages;
pub mod replica;
mod view;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use quickthaw_functions::Name;
use quickthaw_functions::vmms::VmmChoice;
use quickthaw_sys::lock;

pub use self::cache::Cache;
use self::keeper::Keeper;
use self::replica::Replica;
pub use self::view::{Mount, STATE};
use crate::bucket::Bucket;
use crate::bucket::index::IndexId;
use crate::threads::Flights;
use crate::{Result, Settings};

#[derive(Debug)]
pub struct Host {
    pub bucket: Arc<Bucket>,
    pub cache: Arc<Cache>,
    keeper: Keeper,
    on_demand: bool,
    mount: OnceLock<Option<Mount>>,
    replicas: Mutex<HashMap<IndexId, Weak<Replica>>>,
    openings: Flights<IndexId, Arc<Replica>>,
}

/// Why guests cannot start before their version is complete, if a setting forbids it.
pub fn obstacle(settings: &Settings) -> Option<&'static str> {
    let jail = "the jailer links files into its jail, which a view of them does not allow";
    (!settings.on_demand)
        .then_some("QUICKTHAW_ON_DEMAND is 0")
        .or(quickthaw_vm::firecracker::jail_is_requested().then_some(jail))
}

impl Host {
    pub fn open(home: &Path, settings: &Settings, bucket: Bucket) -> io::Result<Arc<Self>> {
        let cache = Arc::new(Cache::open(home, settings)?);
        Ok(Arc::new(Self {
            bucket: Arc::new(bucket),
            keeper: Keeper::start(cache.clone())?,
            on_demand: obstacle(settings).is_none(),
            mount: OnceLock::new(),
            replicas: Mutex::default(),
            openings: Flights::default(),
            cache,
        }))
    }

    /// This process has one replica of a snapshot at a time.
    pub fn replica(
        self: &Arc<Self>,
        name: &Name,
        id: IndexId,
        vmm: VmmChoice,
    ) -> Result<Arc<Replica>> {
        self.openings.join(id, || {
            if let Some(replica) = lock(&self.replicas).get(&id).and_then(Weak::upgrade) {
                return Ok(replica);
            }
            let replica = Arc::new(Replica::open(self, name, id, vmm)?);
            let mut replicas = lock(&self.replicas);
            replicas.retain(|_, replica| replica.strong_count() > 0);
            replicas.insert(id, Arc::downgrade(&replica));
            Ok(replica)
        })
    }

    fn mount(&self) -> Option<&Mount> {
        let warn = |error: &_| {
            let error = quickthaw_sys::Hinted::with_hint(error);
            tracing::warn!(
                error,
                "FUSE is unusable, so versions are fetched whole before they start"
            );
        };
        let mount =
            || self.on_demand.then(|| Mount::new(&self.cache.root).inspect_err(warn).ok())?;
        self.mount.get_or_init(mount).as_ref()
    }
}

#[cfg(test)]
mod tests;
