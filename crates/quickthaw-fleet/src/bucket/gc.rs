//! Removes what no version needs, beside any number of deploys and other collections.
//!
//! A deploy may be about to reuse a blob that looks like garbage. So a collector first publishes
//! the blobs that it condemns, and then looks again at what is needed. A deploy first publishes what
//! it needs, and then looks at what is condemned, and stores those blobs under other names. Neither
//! waits for the other. Time matters only for clearing the notices of processes that have died.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, SystemTime};

use quickthaw_store::Name;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::random_hex;

use super::client::{Bucket, Entry, found};
use super::head::{self, HEADS};
use super::index::{BLOBS, BlobId, INDEXES, IndexId};
use super::notices::{self, DEPLOYS, MAX_WORK, RETIRED, SWEEPS, Sweep};
use crate::error::{Error, Result};
use crate::threads::in_parallel;

const BLOBS_PER_SWEEP: usize = 30_000;
/// S3's limit for one request.
const KEYS_PER_DELETE: usize = 1000;
const INDEXES_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Collected {
    pub removed: usize,
    pub removed_bytes: u64,
    pub kept: usize,
}

/// What is needed. It only grows.
#[derive(Default)]
struct Marks {
    /// The tags of the heads that have been read.
    heads: HashMap<String, String>,
    indexes: HashSet<IndexId>,
    /// Those of them whose blobs are marked.
    followed: HashSet<IndexId>,
    blobs: HashSet<BlobId>,
}

fn index_id(entry: &Entry) -> Option<IndexId> {
    entry.name.clone().try_into().ok()
}

impl Marks {
    /// A snapshot is named by a deploy, then a head, then as retired, with overlaps. Looking in
    /// that order cannot miss it.
    fn extend(&mut self, bucket: &Bucket) -> Result<()> {
        self.indexes.extend(bucket.list_all(DEPLOYS)?.iter().filter_map(index_id));
        let mut heads = bucket.list_all(HEADS)?;
        heads.retain(|head| head.tag.is_none() || self.heads.get(&head.name) != head.tag.as_ref());
        let names: Vec<Name> = heads.iter().filter_map(|head| head.name.parse().ok()).collect();
        let named =
            in_parallel(&names, |name| Ok(Vec::from_iter(head::indexes(&bucket.head(name)?))))?;
        self.indexes.extend(named.into_iter().flatten());
        self.heads.extend(heads.into_iter().filter_map(|head| Some((head.name, head.tag?))));
        self.indexes.extend(bucket.list_all(RETIRED)?.iter().filter_map(index_id));

        let new: Vec<_> = self.indexes.difference(&self.followed).copied().collect();
        for batch in new.chunks(INDEXES_AT_ONCE) {
            // A deploy whose index is not there yet has still to look at the sweeps.
            let indexes = in_parallel(batch, |&id| {
                let index = found(bucket.index(id))?;
                Ok(index.map(|(index, _)| (id, Vec::from_iter(index.blobs().map(|blob| blob.id)))))
            })?;
            for (id, blobs) in indexes.into_iter().flatten() {
                self.followed.insert(id);
                self.blobs.extend(blobs);
            }
        }
        Ok(())
    }
}

/// Versions that were withdrawn less than `grace` ago stay.
pub fn collect(bucket: &Bucket, grace: Duration) -> Result<Collected> {
    notices::expire(bucket, grace)?;
    // Listed before the marking, so that whatever is stored meanwhile is no candidate.
    let indexes = bucket.list_all(INDEXES)?;
    let blobs = bucket.list_all(BLOBS)?;
    let stored = indexes.len() + blobs.len();
    let mut marks = Marks::default();
    marks.extend(bucket)?;
    let blobs =
        blobs.into_iter().filter_map(|entry| Some((BlobId::parse(&entry.name)?, entry.size)));
    let mut blobs: Vec<_> = blobs.filter(|(id, _)| !marks.blobs.contains(id)).collect();

    let began = SystemTime::now();
    let mut sweeps = Vec::new();
    for batch in blobs.chunks(BLOBS_PER_SWEEP) {
        let key = format!("{SWEEPS}/{}", random_hex::<8>());
        let sweep = Sweep(batch.iter().map(|&(id, _)| id).collect());
        bucket.put(&key, &sweep.encode().map_err(io::Error::from)?)?;
        sweeps.push(key);
    }
    marks.extend(bucket)?;
    blobs.retain(|(id, _)| !marks.blobs.contains(id));
    let indexes = indexes.iter().filter_map(|entry| Some((index_id(entry)?, entry.size)));
    let indexes = indexes.filter(|(id, _)| !marks.indexes.contains(id));
    let (keys, sizes): (Vec<_>, Vec<_>) = (indexes.map(|(id, size)| (id.key(), size)))
        .chain(blobs.into_iter().map(|(id, size)| (id.key(), size)))
        .unzip();

    let certain = in_parallel(&Vec::from_iter(keys.chunks(KEYS_PER_DELETE)), |batch| {
        if began.elapsed().is_ok_and(|time| time > MAX_WORK) {
            return Err(Error::Unavailable("the collection took too long; run it again".into()));
        }
        bucket.delete(batch)
    })?;
    // While a delete may still be on its way, deploys must keep avoiding its blobs.
    if certain.iter().all(|&is_over| is_over) {
        bucket.delete(&sweeps)?;
    }
    Ok(Collected {
        removed: keys.len(),
        removed_bytes: sizes.iter().sum(),
        kept: stored - keys.len(),
    })
}
