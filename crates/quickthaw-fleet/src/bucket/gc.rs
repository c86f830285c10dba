//! Which snapshots the functions need, for the collector of `quickthaw-pages`.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use quickthaw_pages::gc::{self, Collected, Roots};
use quickthaw_pages::index::IndexId;
use quickthaw_pages::threads::in_parallel;
use quickthaw_store::Name;

use super::client::Bucket;
use super::head::{self, COPIES, HEADS, Head};
use crate::error::{Error, Result};

/// By function. A server need not list tags.
type Tags = HashMap<Name, Option<String>>;

struct Functions<'a> {
    bucket: &'a Bucket,
    /// The tags of the heads that have been read.
    heads: Tags,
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
        bucket.update_head(name, |_| ()).map(drop).map_err(Error::from)
    })?;
    Ok(())
}

impl Roots for Functions<'_> {
    type Error = Error;

    fn published(&mut self) -> Result<Vec<IndexId>> {
        let heads = tags(self.bucket, HEADS)?;
        let named = in_parallel(&differing(&heads, &self.heads), |name| {
            complete_head(self.bucket, name).map(|head| Vec::from_iter(head::indexes(&head)))
        })?;
        self.heads = heads;
        Ok(named.concat())
    }

    /// A head is written before its function's first index, and outlives a delete. So an index whose
    /// function has no head is no garbage: it shows that the head was lost together with its copy.
    fn check_garbage(&self, indexes: &[IndexId]) -> Result<()> {
        for (_, manifest) in self.bucket.manifests(indexes)? {
            if !self.heads.contains_key(&manifest.name) {
                return Err(quickthaw_store::Error::HeadLost(manifest.name).into());
            }
        }
        Ok(())
    }
}

/// Versions that were withdrawn less than `grace` ago stay. While any head is lost, everything does.
pub fn collect(bucket: &Bucket, grace: Duration) -> Result<Collected> {
    restore_heads(bucket)?;
    gc::collect(&**bucket, &mut Functions { bucket, heads: Tags::new() }, grace)
}
