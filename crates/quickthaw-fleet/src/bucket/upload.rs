//! Puts a snapshot into the bucket, where no collection removes it before a head can name it.

use std::collections::HashMap;
use std::io;
use std::time::SystemTime;

use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;

use super::client::{Bucket, found};
use super::index::IndexId;
use super::notices::{self, DEPLOYS, MAX_WORK};
use super::pack::Packed;
use crate::error::{Error, Result};
use crate::threads::in_parallel;

/// A snapshot that is all in the bucket, under a notice that keeps it there for hours.
#[derive(Debug)]
pub struct Uploaded {
    pub id: IndexId,
    pub encoded_index: Vec<u8>,
}

fn notice(id: IndexId) -> String {
    format!("{DEPLOYS}/{id}")
}

/// Gives notice of what the index needs, and then looks at what is being removed. A collector does
/// the same the other way round, so at least one of the two sees the other.
fn announce(bucket: &Bucket, packed: &mut Packed) -> Result<Uploaded> {
    loop {
        let encoded_index = packed
            .index
            .encode()
            .map_err(|error| io::Error::other(format!("cannot store the index: {error}")))?;
        let id = IndexId::of(&encoded_index);
        bucket.put(&notice(id), &[])?;
        bucket.put(&id.key(), &encoded_index)?;
        let condemned = notices::condemned(bucket)?;
        let index = &mut packed.index;
        if !index.blobs().any(|blob| condemned.contains(&blob.id)) {
            return Ok(Uploaded { id, encoded_index });
        }
        for blob in index.loading.iter_mut().chain(&mut index.chunks) {
            while condemned.contains(&blob.id) {
                blob.id.copy += 1;
            }
        }
        bucket.delete(&[notice(id)])?;
    }
}

pub fn upload(bucket: &Bucket, packed: &mut Packed) -> Result<Uploaded> {
    let began = SystemTime::now();
    let uploaded = announce(bucket, packed)?;
    let distinct: HashMap<_, _> =
        packed.index.blobs().map(|blob| (blob.id, blob.size())).zip(0..).collect();
    in_parallel(&Vec::from_iter(distinct), |&((id, size), place)| {
        // Reading a blob that is there costs little more than asking, and lets a deploy repair it.
        let stored =
            bucket.retry(|| found(bucket.get_once(&id.key(), None, bucket.time_for(size))))?;
        if stored.is_none_or(|stored| blake3::hash(&stored.bytes) != id.hash) {
            bucket.put(&id.key(), &packed.blob(place)?)?;
        }
        Ok(())
    })?;
    if began.elapsed().is_ok_and(|time| time > MAX_WORK) {
        return Err(Error::Unavailable("the upload took so long that it may be collected".into()));
    }
    Ok(uploaded)
}

impl Uploaded {
    /// Call this once a head names the snapshot, or never will.
    pub fn withdraw_notice(&self, bucket: &Bucket) {
        bucket.delete(&[notice(self.id)]).or_log("withdraw a deploy's notice");
    }
}
