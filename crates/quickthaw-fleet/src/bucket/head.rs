//! A function's published versions: the one object that changes, and only by conditional write.

use std::collections::BTreeMap;

use quickthaw_functions::Name;
use quickthaw_functions::catalog::{Listed, Listing};
use quickthaw_functions::json::{self, Unreadable};
use quickthaw_functions::vmms::VmmChoice;
use serde::{Deserialize, Serialize};

use super::index::IndexId;
use super::{Bucket, Object, gc, retry};
use crate::{Error, Result};

pub const HEADS: &str = "heads";
const FORMAT: u32 = 1;

/// Each lost race is another writer's progress, so this many are lost only in a stampede.
const MAX_RACES: u32 = 32;

/// It outlives a delete, so that no version number is ever used twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    format: u32,
    /// The highest number that a deploy has taken.
    reserved: u64,
    pub current: Option<u64>,
    /// Oldest first.
    pub versions: Vec<Version>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    pub listed: Listed,
    pub vmm: VmmChoice,
    /// By the class of host that each is for. Never empty.
    pub snapshots: BTreeMap<String, IndexId>,
}

impl Version {
    pub fn number(&self) -> u64 {
        self.listed.summary.version
    }
}

impl Default for Head {
    fn default() -> Self {
        Self { format: FORMAT, reserved: 0, current: None, versions: Vec::new() }
    }
}

pub fn key(name: &Name) -> String {
    format!("{HEADS}/{name}")
}

impl Head {
    pub fn parse(name: &Name, bytes: &[u8]) -> Result<Self> {
        let unusable = |cause| Error::Unusable { key: key(name), cause };
        let damaged = |cause: &dyn std::fmt::Display| {
            unusable(format!("{cause}\nhint: remove it, and deploy the function again"))
        };
        let head: Self = json::parse(bytes, FORMAT).map_err(|cause| match cause {
            Unreadable::Damaged(error) => damaged(&error),
            Unreadable::Version { .. } => unusable(cause.to_string()),
        })?;
        if head.versions.iter().any(|version| version.snapshots.is_empty())
            || head.current.is_some_and(|current| head.version(current).is_none())
        {
            return Err(damaged(&"it names a version without a snapshot"));
        }
        Ok(head)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("its keys are strings")
    }

    pub fn version(&self, number: u64) -> Option<&Version> {
        self.versions.iter().find(|version| version.number() == number)
    }

    /// The current version and all published ones, unless there are none.
    pub fn numbers(&self) -> Option<(u64, Vec<u64>)> {
        Some((self.current?, self.versions.iter().map(Version::number).collect()))
    }

    pub fn listing(&self) -> Option<Listing> {
        let mut versions: Vec<_> = self.versions.iter().map(|v| v.listed.clone()).collect();
        versions.sort_by_key(|listed| listed.summary.version);
        Some(Listing { current: self.version(self.current?)?.listed.clone(), versions })
    }

    pub fn indexes(&self) -> impl Iterator<Item = IndexId> {
        self.versions.iter().flat_map(|version| version.snapshots.values().copied())
    }

    pub fn reserve(&mut self) -> u64 {
        self.reserved = self.reserved.saturating_add(1);
        self.reserved
    }

    /// Makes `version` current, and keeps at most `keep` earlier ones.
    pub fn publish(&mut self, version: &Version, keep: usize) {
        if self.version(version.number()).is_none() {
            self.versions.drain(..self.versions.len().saturating_sub(keep));
            self.versions.push(version.clone());
            self.current = Some(version.number());
        }
    }
}

impl Bucket {
    fn tagged_head(&self, name: &Name) -> Result<Option<(Head, Option<String>)>> {
        self.find(&key(name), |Object { bytes, tag }| Ok((Head::parse(name, &bytes)?, tag)))
    }

    pub fn head(&self, name: &Name) -> Result<Head> {
        Ok(self.tagged_head(name)?.unwrap_or_default().0)
    }

    /// Applies `change` to the newest head, as often as it takes. A write that seemed to fail may
    /// have succeeded, so `change` must be harmless to repeat.
    pub fn update_head<T>(
        &self,
        name: &Name,
        mut change: impl FnMut(&mut Head) -> T,
    ) -> Result<(Head, T)> {
        for race in 1..=MAX_RACES {
            let (old, tag) = self.tagged_head(name)?.unwrap_or_default();
            let mut head = old.clone();
            let value = change(&mut head);
            for withdrawn in old.indexes().filter(|&id| !head.indexes().any(|kept| kept == id)) {
                gc::retire(self, withdrawn)?;
            }
            if head.encode() == old.encode() || self.swap(&key(name), &head.encode(), tag)? {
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
            return Err(Error::Invalid(
                "the store ignores conditional writes, so racing deploys would lose versions\n\
                 hint: use one that honours If-Match and If-None-Match on PUT"
                    .into(),
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole(
            "v1/bucket-head",
            Head::parse(&"hello".parse().unwrap(), &bytes("v1/bucket-head")),
        );
    }
}
