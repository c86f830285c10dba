//! Removes what no version needs, beside any number of deploys and other collections.
//!
//! A deploy may be about to reuse a blob that looks like garbage. So a collector first publishes
//! the blobs that it condemns, and then looks again at what is needed. A deploy first publishes what
//! it needs, and then looks at what is condemned, and stores those blobs under other names. Neither
//! waits for the other. Time matters only for clearing the notices of processes that have died.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::time::{Duration, SystemTime};

use quickthaw_store::Name;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::random_hex;

use super::client::{Bucket, Entry, found};
use super::head::{self, COPIES, HEADS, Head};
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

/// By function. A server need not list tags.
type Tags = HashMap<Name, Option<String>>;

/// What is needed. It only grows.
#[derive(Default)]
struct Marks {
    /// The tags of the heads that have been read.
    heads: Tags,
    indexes: HashSet<IndexId>,
    /// Those of them whose blobs are marked.
    followed: HashSet<IndexId>,
    blobs: HashSet<BlobId>,
}

fn index_id(entry: &Entry) -> Option<IndexId> {
    entry.name.clone().try_into().ok()
}

fn tags(bucket: &Bucket, dir: &str) -> Result<Tags> {
    let entries = bucket.list_all(dir)?.into_iter();
    Ok(entries.filter_map(|entry| Some((entry.name.parse().ok()?, entry.tag))).collect())
}

/// The names in either listing, but for those whose object is known to be the same in both.
fn differing(one: &Tags, other: &Tags) -> Vec<Name> {
    let is_same =
        |name| one.get(name).is_some_and(|tag| tag.is_some() && other.get(name) == Some(tag));
    let names: BTreeSet<_> =
        one.keys().chain(other.keys()).filter(|&name| !is_same(name)).collect();
    names.into_iter().cloned().collect()
}

/// A head that names every version which must stay.
fn complete_head(bucket: &Bucket, name: &Name) -> Result<Head> {
    let head = bucket.head(name)?;
    if head.needs_repair() {
        return Err(quickthaw_store::Error::HeadLost(name.clone()).into());
    }
    Ok(head)
}

/// Restores heads from their copies, and copies from their heads. Earlier releases made no copies.
fn restore_heads(bucket: &Bucket) -> Result<()> {
    in_parallel(&differing(&tags(bucket, HEADS)?, &tags(bucket, COPIES)?), |name| {
        // A lost head is not stored unasked, so that the operator can still put it back from a backup.
        complete_head(bucket, name)?;
        bucket.update_head(name, |_| ()).map(drop)
    })?;
    Ok(())
}

impl Marks {
    /// A snapshot is named by a deploy, then a head, then as retired, with overlaps. Looking in
    /// that order cannot miss it.
    fn extend(&mut self, bucket: &Bucket) -> Result<()> {
        self.indexes.extend(bucket.list_all(DEPLOYS)?.iter().filter_map(index_id));
        let heads = tags(bucket, HEADS)?;
        let named = in_parallel(&differing(&heads, &self.heads), |name| {
            Ok(Vec::from_iter(head::indexes(&complete_head(bucket, name)?)))
        })?;
        self.indexes.extend(named.into_iter().flatten());
        self.heads = heads;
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

    /// A head is written before its function's first index, and outlives a delete. So an index whose
    /// function has no head is no garbage: it shows that the head was lost together with its copy.
    fn check_no_head_is_missing(&self, bucket: &Bucket, indexes: &[Entry]) -> Result<()> {
        let unmarked = indexes.iter().filter_map(index_id).filter(|id| !self.indexes.contains(id));
        for batch in Vec::from_iter(unmarked).chunks(INDEXES_AT_ONCE) {
            for (_, manifest) in bucket.manifests(batch)? {
                if !self.heads.contains_key(&manifest.name) {
                    return Err(quickthaw_store::Error::HeadLost(manifest.name).into());
                }
            }
        }
        Ok(())
    }
}

/// Versions that were withdrawn less than `grace` ago stay. While any head is lost, everything does.
pub fn collect(bucket: &Bucket, grace: Duration) -> Result<Collected> {
    restore_heads(bucket)?;
    notices::expire(bucket, grace)?;
    // Listed before the marking, so that whatever is stored meanwhile is no candidate.
    let indexes = bucket.list_all(INDEXES)?;
    let blobs = bucket.list_all(BLOBS)?;
    let stored = indexes.len() + blobs.len();
    let mut marks = Marks::default();
    marks.extend(bucket)?;
    marks.check_no_head_is_missing(bucket, &indexes)?;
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
