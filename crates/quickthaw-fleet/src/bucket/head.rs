//! What a function's head holds in the bucket.

use std::collections::BTreeMap;

use quickthaw_pages::index::IndexId;
use quickthaw_pages::{Error, Result};
use quickthaw_store::{Listed, Listing, Name, Numbered};
use quickthaw_sys::{Problem, stored};
use quickthaw_vm::choice::VmmChoice;
use serde::{Deserialize, Serialize};

pub const HEADS: &str = "heads";
pub const COPIES: &str = "head-copies";

/// It outlives a delete, so that no version number is ever used twice.
pub type Head = quickthaw_store::Head<HeadEntry>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeadEntry {
    pub listed: Listed,
    pub vmm: VmmChoice,
    /// By the class of host that each is for. Never empty.
    pub snapshots: BTreeMap<String, IndexId>,
}

impl Numbered for HeadEntry {
    fn number(&self) -> u64 {
        self.listed.summary.version
    }
}

pub fn key(name: &Name) -> String {
    format!("{HEADS}/{name}")
}

pub fn copy_key(name: &Name) -> String {
    format!("{COPIES}/{name}")
}

/// `key` names it in errors.
pub fn parse(key: &str, bytes: &[u8]) -> Result<Head> {
    let damaged = |cause| Error::Damaged { key: key.into(), cause };
    let mut head = Head::parse(key.as_ref(), bytes).map_err(|error| match error {
        stored::Error::Damaged { cause, .. } => damaged(cause),
        error => Error::Unusable { key: key.into(), cause: Problem::of(&error) },
    })?;
    if head.versions().iter().any(|entry| entry.snapshots.is_empty()) {
        return Err(damaged("it names a version without a snapshot".into()));
    }
    // Earlier releases left this to the current version's flag.
    let current = head.current().and_then(|number| head.version(number));
    head.is_public = head.is_public.or(current.map(|entry| entry.listed.summary.public));
    Ok(head)
}

pub fn indexes(head: &Head) -> impl Iterator<Item = IndexId> {
    head.versions().iter().flat_map(|entry| entry.snapshots.values().copied())
}

pub fn listing(name: &Name, head: &Head) -> Option<Listing> {
    Listing::new(name, head, head.versions().iter().map(|entry| entry.listed.clone()).collect())
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    #[test]
    fn every_version_opens() {
        for sample in ["v1/bucket-head", "v3/bucket-head"] {
            assert_whole(sample, super::parse(sample, &bytes(sample)));
        }
    }
}
