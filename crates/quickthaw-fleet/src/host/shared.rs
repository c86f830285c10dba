//! What all replicas in one process share.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use quickthaw_pages::cache::{Slot, write_whole};
use quickthaw_pages::pack::Packed;
use quickthaw_pages::upload::Uploaded;
use quickthaw_pages::view::Mount;
use quickthaw_store::Version;

use super::cache::Cache;
use super::keeper::Keeper;
use crate::bucket::Bucket;
use crate::error::Result;
use crate::settings::Settings;

#[derive(Debug)]
pub struct Host {
    pub bucket: Arc<Bucket>,
    pub cache: Arc<Cache>,
    pub(super) keeper: Keeper,
    on_demand: bool,
    mount: OnceLock<Option<Mount>>,
}

/// Why guests cannot start before their version is complete, if a setting forbids it.
pub fn on_demand_obstacle(settings: &Settings) -> Option<&'static str> {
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
            on_demand: on_demand_obstacle(settings).is_none(),
            mount: OnceLock::new(),
            cache,
        }))
    }

    /// Moves a version that was just uploaded into the cache. It stays while the result lives.
    pub fn adopt(&self, built: &Version, packed: &Packed, uploaded: &Uploaded) -> Result<Slot> {
        let slot = self.cache.claim(built.name().as_str(), uploaded.id)?;
        write_whole(&slot.index(), &uploaded.encoded_index)?;
        for part in 0..packed.index.loading.len() {
            write_whole(&slot.loading(part), &packed.spool.blob(part)?)?;
        }
        fs_err::rename(built.dir(), slot.files())?;
        packed.index.files.iter().for_each(|entry| self.cache.offer(&slot, entry));
        Ok(slot)
    }

    pub(super) fn mount(&self) -> Option<&Mount> {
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
