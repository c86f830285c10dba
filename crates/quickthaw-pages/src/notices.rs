//! What uploads and collectors tell each other through the store.

use std::collections::HashSet;
use std::time::Duration;

use quickthaw_sys::Problem;
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::index::{BlobId, IndexId};
use crate::objects::{Entry, Objects};
use crate::threads::in_parallel;

pub const DEPLOYS: &str = "deploys";
pub const RETIRED: &str = "retired";
pub const SWEEPS: &str = "sweeps";

/// An upload or a collection that has worked under its notice for this long gives up.
pub const MAX_WORK: Duration = Duration::from_secs(6 * 3600);
const NOTICE_LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Serialize, Deserialize)]
pub struct Sweep(pub Vec<BlobId>);

impl Format for Sweep {
    const NAME: &'static str = "list of condemned blobs";
    const MAGIC: [u8; 8] = *b"QTSWEEP\0";
    const VERSION: u32 = 1;
}

/// Starts the grace of a snapshot that is about to be withdrawn.
pub fn retire(objects: &dyn Objects, id: IndexId) -> Result<()> {
    objects.put(&format!("{RETIRED}/{id}"), &[])
}

/// How a sweep lists an index. No blob has that many copies.
pub fn condemned_index(id: IndexId) -> BlobId {
    BlobId { hash: id.0, copy: u32::MAX }
}

/// The blobs that a collector may remove at any moment.
pub fn condemned(objects: &dyn Objects) -> Result<HashSet<BlobId>> {
    let sweeps = in_parallel(&objects.list_all(SWEEPS)?, |entry| {
        let key = format!("{SWEEPS}/{}", entry.name);
        let unusable = |error| {
            let cause = Problem::new(error).advise("remove it while no collection runs");
            Error::Unusable { key: key.clone(), cause }
        };
        objects.find(&key, |object| Sweep::decode(&*object.bytes).map_err(unusable))
    })?;
    Ok(sweeps.into_iter().flatten().flat_map(|sweep| sweep.0).collect())
}

pub fn expire(objects: &dyn Objects, grace: Duration) -> Result<()> {
    let now = objects.now()?;
    for (dir, lifetime) in [(RETIRED, grace), (DEPLOYS, NOTICE_LIFETIME), (SWEEPS, NOTICE_LIFETIME)]
    {
        let is_old =
            |entry: &Entry| now.duration_since(entry.modified).unwrap_or_default() >= lifetime;
        let old = objects.list_all(dir)?.into_iter().filter(is_old);
        objects.delete(&Vec::from_iter(old.map(|entry| format!("{dir}/{}", entry.name))))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/sweep", Sweep::load(&path("v1/sweep")));
    }
}
