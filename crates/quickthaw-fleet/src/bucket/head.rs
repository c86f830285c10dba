//! A function's head in the bucket: it changes only by conditional write.

use std::collections::BTreeMap;

use quickthaw_store::{Listed, Listing, Name, Numbered};
use quickthaw_sys::{Problem, stored};
use quickthaw_vm::choice::VmmChoice;
use serde::{Deserialize, Serialize};

use super::client::{Bucket, Object, found};
use super::index::{INDEXES, IndexId};
use super::{notices, retry};
use crate::error::{Error, Result};
use crate::threads::in_parallel;

pub const HEADS: &str = "heads";

/// Each lost race is another writer's progress, so this many are lost only in a stampede.
const MAX_RACES: u32 = 32;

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

/// What an update does about a damaged head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDamage {
    Fail,
    Recover,
}

pub fn key(name: &Name) -> String {
    format!("{HEADS}/{name}")
}

pub fn parse(name: &Name, bytes: &[u8]) -> Result<Head> {
    let key = key(name);
    match Head::parse(key.as_ref(), bytes) {
        Ok(head) if head.versions().iter().all(|entry| !entry.snapshots.is_empty()) => Ok(head),
        Ok(_) => Err(Error::Damaged { key, cause: "it names a version without a snapshot".into() }),
        Err(stored::Error::Damaged { cause, .. }) => Err(Error::Damaged { key, cause }),
        Err(error) => Err(Error::Unusable { key, cause: Problem::of(&error) }),
    }
}

pub fn encode(head: &Head) -> Vec<u8> {
    serde_json::to_vec(head).expect("its keys are strings")
}

pub fn indexes(head: &Head) -> impl Iterator<Item = IndexId> {
    head.versions().iter().flat_map(|entry| entry.snapshots.values().copied())
}

pub fn listing(name: &Name, head: &Head) -> Option<Listing> {
    Listing::new(name, head, head.versions().iter().map(|entry| entry.listed.clone()).collect())
}

impl Bucket {
    pub fn head(&self, name: &Name) -> Result<Head> {
        Ok(self.tagged_head(name, OnDamage::Fail)?.0)
    }

    fn tagged_head(&self, name: &Name, on_damage: OnDamage) -> Result<(Head, Option<String>)> {
        let mut damaged_tag = None;
        let read = self.find(&key(name), |Object { bytes, tag }| {
            damaged_tag.clone_from(&tag);
            Ok((parse(name, &bytes)?, tag))
        });
        match read {
            Err(Error::Damaged { .. }) if on_damage == OnDamage::Recover => {
                Ok((self.recover_head(name)?, damaged_tag))
            }
            read => Ok(read?.unwrap_or_default()),
        }
    }

    /// Finds the function's versions without its head, by reading every index in the bucket.
    pub fn recover_head(&self, name: &Name) -> Result<Head> {
        tracing::debug!(function = name.as_str(), "recovering the head");
        let listed = self.list_all(INDEXES)?.into_iter();
        let ids: Vec<IndexId> = listed.filter_map(|entry| entry.name.try_into().ok()).collect();
        let manifest_of = |&id: &IndexId| {
            let manifest = self.index(id).and_then(|(index, _)| index.manifest(id));
            match found(manifest) {
                Err(Error::Damaged { .. }) => Ok(None),
                manifest => {
                    Ok(manifest?.filter(|found| found.name == *name).map(|found| (id, found)))
                }
            }
        };
        let mut entries = BTreeMap::new();
        for (id, manifest) in in_parallel(&ids, manifest_of)?.into_iter().flatten() {
            let entry = entries.entry(manifest.version).or_insert_with(|| HeadEntry {
                listed: Listed::of(&manifest),
                vmm: VmmChoice::narrowest(manifest.platform.kind),
                snapshots: BTreeMap::new(),
            });
            entry.snapshots.insert(manifest.platform.class(), id);
        }
        Ok(Head::recovered(entries.into_values().collect()))
    }

    /// Applies `change` to the newest head, as often as it takes. A write that seemed to fail may
    /// have succeeded, so `change` must be harmless to repeat.
    pub fn update_head<T>(
        &self,
        name: &Name,
        on_damage: OnDamage,
        mut change: impl FnMut(&mut Head) -> T,
    ) -> Result<(Head, T)> {
        for race in 1..=MAX_RACES {
            let (old, tag) = self.tagged_head(name, on_damage)?;
            let mut head = old.clone();
            let value = change(&mut head);
            for withdrawn in indexes(&old).filter(|&id| !indexes(&head).any(|kept| kept == id)) {
                notices::retire(self, withdrawn)?;
            }
            let is_unchanged = encode(&head) == encode(&old) && old.recovery_notice().is_none();
            if is_unchanged || self.swap(&key(name), &encode(&head), tag)? {
                return Ok((head, value));
            }
            retry::pause(race.min(4));
        }
        Err(Error::Unavailable(format!("{MAX_RACES} other writers changed {} first", key(name))))
    }

    /// Some servers accept conditions, and ignore them.
    pub fn check_conditional_writes(&self) -> Result<()> {
        const KEY: &str = "probe";
        self.swap(KEY, b"exists", None)?;
        let wrong_tag = format!("\"{}\"", "0".repeat(32));
        if self.swap(KEY, b"exists", None)? || self.swap(KEY, b"exists", Some(wrong_tag))? {
            return Err(Problem::new(
                "the store ignores conditional writes, so racing deploys would lose versions",
            )
            .advise("use one that honours If-Match and If-None-Match on PUT")
            .into());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    #[test]
    fn version_1_opens() {
        assert_whole(
            "v1/bucket-head",
            super::parse(&"hello".parse().unwrap(), &bytes("v1/bucket-head")),
        );
    }
}
