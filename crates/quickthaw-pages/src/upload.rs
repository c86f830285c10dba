//! Stores a snapshot so that no collection removes it before it is published.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::SystemTime;

use quickthaw_sys::OrLog;

use crate::error::{Error, Result, found};
use crate::index::{BlobId, IndexId, Uploadable};
use crate::notices::{self, DEPLOYS, MAX_WORK};
use crate::objects::Objects;
use crate::pack::Packed;
use crate::threads::in_parallel;

/// A snapshot that is all in the store, under a notice that keeps it there for hours.
#[derive(Debug)]
pub struct Uploaded {
    pub id: IndexId,
    pub encoded_index: Vec<u8>,
    /// What collectors were removing once the notice stood.
    condemned: HashSet<BlobId>,
}

fn notice(id: IndexId) -> String {
    format!("{DEPLOYS}/{id}")
}

/// Gives notice of what the index needs, and then looks at what is being removed. A collector does
/// the same the other way round, so at least one of the two sees the other.
fn announce(objects: &dyn Objects, index: &mut impl Uploadable) -> Result<Uploaded> {
    loop {
        let encoded_index = index
            .encode()
            .map_err(|error| io::Error::other(format!("cannot store the index: {error}")))?;
        let id = IndexId::of(&encoded_index);
        objects.put(&notice(id), &[])?;
        objects.put(&id.key(), &encoded_index)?;
        let condemned = notices::condemned(objects)?;
        if condemned.contains(&notices::condemned_index(id)) {
            index.vary();
        } else if !index.new_blobs().iter().any(|blob| condemned.contains(&blob.id)) {
            return Ok(Uploaded { id, encoded_index, condemned });
        }
        for blob in index.new_blobs() {
            while condemned.contains(&blob.id) {
                blob.id.copy += 1;
            }
        }
        objects.delete(&[notice(id)])?;
    }
}

pub fn upload(objects: &dyn Objects, packed: &mut Packed<impl Uploadable>) -> Result<Uploaded> {
    let began = SystemTime::now();
    let uploaded = announce(objects, &mut packed.index)?;
    let distinct: HashMap<_, _> =
        packed.index.new_blobs().iter().map(|blob| (blob.id, blob.size())).zip(0..).collect();
    let spool = &packed.spool;
    in_parallel(&Vec::from_iter(distinct), |&((id, size), place)| {
        // Reading a blob that is there costs little more than asking, and lets an upload repair it.
        let stored =
            objects.retry(|| found(objects.get_once(&id.key(), None, objects.time_for(size))))?;
        if stored.is_none_or(|stored| blake3::hash(&stored.bytes) != id.hash) {
            objects.put(&id.key(), &spool.blob(place)?)?;
        }
        Result::<()>::Ok(())
    })?;
    if began.elapsed().is_ok_and(|time| time > MAX_WORK) {
        return Err(Error::Unavailable("the upload took so long that it may be collected".into()));
    }
    Ok(uploaded)
}

impl Uploaded {
    /// Whether the snapshots `ids` are still whole, so that what this one takes from them will stay.
    ///
    /// A collector condemns an index whenever it condemns a blob of that, and removes it first.
    pub fn may_build_on(&self, objects: &dyn Objects, ids: &[IndexId]) -> Result<bool> {
        let is_whole = |&id: &IndexId| match self.condemned.contains(&notices::condemned_index(id))
        {
            true => Ok(false),
            false => objects.exists(&id.key()),
        };
        Ok(in_parallel(ids, is_whole)?.into_iter().all(|is_whole| is_whole))
    }

    /// Call this once the snapshot is published, or never will be.
    pub fn withdraw_notice(&self, objects: &dyn Objects) {
        objects.delete(&[notice(self.id)]).or_log("withdraw an upload's notice");
    }
}
