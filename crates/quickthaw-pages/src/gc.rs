//! Removes what no snapshot needs, beside any number of uploads and other collections.
//!
//! An upload may be about to reuse a blob that looks like garbage. So a collector first publishes
//! the blobs that it condemns, and then looks again at what is needed. An upload first publishes what
//! it needs, and then looks at what is condemned, and stores those blobs under other names. Neither
//! waits for the other. Time matters only for clearing the notices of processes that have died.

use std::collections::HashSet;
use std::io;
use std::time::{Duration, SystemTime};

use quickthaw_sys::envelope::Format;
use quickthaw_sys::random_hex;
use serde::Serialize;

use crate::error::{Error, Result, found};
use crate::index::{BLOBS, BlobId, INDEXES, Index, IndexId};
use crate::notices::{self, DEPLOYS, MAX_WORK, RETIRED, SWEEPS, Sweep};
use crate::objects::{Entry, Objects};
use crate::overlay::Overlay;
use crate::threads::in_parallel;

const BLOBS_PER_SWEEP: usize = 30_000;
/// S3's limit for one request.
const KEYS_PER_DELETE: usize = 1000;
const INDEXES_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Collected {
    pub removed: usize,
    pub removed_bytes: u64,
    pub kept: usize,
}

/// Whoever publishes snapshots.
pub trait Roots {
    type Error: From<Error>;

    /// The indexes and overlays that must stay. It may leave out those that it has given before.
    fn published(&mut self) -> Result<Vec<IndexId>, Self::Error>;

    /// The last chance to stop the removal of these.
    fn check_garbage(&self, _indexes: &[IndexId]) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// What is needed. It only grows.
#[derive(Default)]
struct Marks {
    indexes: HashSet<IndexId>,
    /// Those of them whose blobs are marked.
    followed: HashSet<IndexId>,
    blobs: HashSet<BlobId>,
}

fn index_id(entry: &Entry) -> Option<IndexId> {
    entry.name.clone().try_into().ok()
}

/// The base and the blobs of an index or an overlay.
fn needs(objects: &dyn Objects, id: IndexId) -> Result<(Option<IndexId>, Vec<BlobId>)> {
    let bytes = objects.index_bytes(id)?;
    if bytes.starts_with(&Overlay::MAGIC) {
        let Overlay { base, blobs, .. } = id.decode(&bytes)?;
        return Ok((Some(base), blobs.iter().map(|blob| blob.id).collect()));
    }
    Ok((None, id.decode::<Index>(&bytes)?.blobs().map(|blob| blob.id).collect()))
}

impl Marks {
    /// A snapshot is named by an upload, then published, then retired, with overlaps. Looking in
    /// that order cannot miss it.
    fn extend<R: Roots>(&mut self, objects: &dyn Objects, roots: &mut R) -> Result<(), R::Error> {
        self.indexes.extend(objects.list_all(DEPLOYS)?.iter().filter_map(index_id));
        self.indexes.extend(roots.published()?);
        self.indexes.extend(objects.list_all(RETIRED)?.iter().filter_map(index_id));

        let mut new: Vec<_> = self.indexes.difference(&self.followed).copied().collect();
        while !new.is_empty() {
            let batch = new.split_off(new.len().saturating_sub(INDEXES_AT_ONCE));
            // An upload whose index is not there yet has still to look at the sweeps.
            let needed = in_parallel(&batch, |&id| found(needs(objects, id)))?;
            for (id, needed) in batch.into_iter().zip(needed) {
                let Some((base, blobs)) = needed else { continue };
                self.followed.insert(id);
                self.blobs.extend(blobs);
                new.extend(base.filter(|&base| self.indexes.insert(base)));
            }
        }
        Ok(())
    }
}

/// Snapshots that were retired less than `grace` ago stay.
pub fn collect<R: Roots>(
    objects: &dyn Objects,
    roots: &mut R,
    grace: Duration,
) -> Result<Collected, R::Error> {
    notices::expire(objects, grace)?;
    // Listed before the marking, so that whatever is stored meanwhile is no candidate.
    let (indexes, blobs) = (objects.list_all(INDEXES)?, objects.list_all(BLOBS)?);
    let stored = indexes.len() + blobs.len();
    let mut indexes: Vec<_> =
        indexes.iter().filter_map(|it| Some((index_id(it)?, it.size))).collect();
    let mut blobs: Vec<_> =
        blobs.iter().filter_map(|it| Some((BlobId::parse(&it.name)?, it.size))).collect();
    let mut marks = Marks::default();
    let mut spare_needed =
        |roots: &mut R, indexes: &mut Vec<(IndexId, u64)>, blobs: &mut Vec<(BlobId, u64)>| {
            marks.extend(objects, roots).map(|()| {
                indexes.retain(|(id, _)| !marks.indexes.contains(id));
                blobs.retain(|(id, _)| !marks.blobs.contains(id));
            })
        };
    spare_needed(roots, &mut indexes, &mut blobs)?;
    for batch in indexes.chunks(INDEXES_AT_ONCE) {
        roots.check_garbage(&Vec::from_iter(batch.iter().map(|&(id, _)| id)))?;
    }

    let began = SystemTime::now();
    let condemned = indexes.iter().map(|&(id, _)| notices::condemned_index(id));
    let condemned: Vec<_> = condemned.chain(blobs.iter().map(|&(id, _)| id)).collect();
    let mut sweeps = Vec::new();
    for batch in condemned.chunks(BLOBS_PER_SWEEP) {
        let key = format!("{SWEEPS}/{}", random_hex::<8>());
        let sweep = Sweep(batch.to_vec()).encode().map_err(io::Error::from).map_err(Error::from)?;
        objects.put(&key, &sweep)?;
        sweeps.push(key);
    }
    spare_needed(roots, &mut indexes, &mut blobs)?;

    let remove = |keys: Vec<String>| {
        let certain = in_parallel(&Vec::from_iter(keys.chunks(KEYS_PER_DELETE)), |batch| {
            if began.elapsed().is_ok_and(|time| time > MAX_WORK) {
                return Err(Error::Unavailable(
                    "the collection took too long; run it again".into(),
                ));
            }
            objects.delete(batch)
        });
        certain.map(|certain| certain.into_iter().all(|is_over| is_over))
    };
    // Indexes go first, so that one which exists and is not condemned has all its blobs.
    let are_indexes_gone = remove(indexes.iter().map(|(id, _)| id.key()).collect())?;
    // While a delete may still be on its way, uploads must keep avoiding its objects.
    if remove(blobs.iter().map(|(id, _)| id.key()).collect())? && are_indexes_gone {
        objects.delete(&sweeps)?;
    }
    let removed = indexes.len() + blobs.len();
    let sizes = indexes.iter().map(|it| it.1).chain(blobs.iter().map(|it| it.1));
    Ok(Collected { removed, removed_bytes: sizes.sum(), kept: stored - removed })
}
