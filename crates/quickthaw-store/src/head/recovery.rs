//! What stands in for a head that is damaged or missing.
//!
//! Each registry keeps a second copy of every head. A copy that was one change behind could open a
//! URL which that change had closed, so a change takes three writes:
//!
//! 1. The copy becomes [`Head::in_doubt`].
//! 2. The head is replaced. This alone decides whether the change has happened.
//! 3. The copy becomes the new head.
//!
//! Wherever that is interrupted, the copy either equals the head or says that it may not.
//!
//! Without a copy that equals it, the head is *lost*. Its URLs are closed, and no version is removed
//! until [`Head::repair`]. Nothing answers until a deploy, a rollback or the repair has chosen a
//! current version, since nobody knows which one was serving, or whether the function was turned off.

use quickthaw_sys::random;
use serde::{Deserialize, Serialize};

use super::{Head, Numbered};
use crate::error::{Error, Result};
use crate::name::Name;

/// A function after its repair. The JSON field names are public.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repaired {
    /// The current one, unless none is left.
    pub version: Option<u64>,
    pub versions: Vec<u64>,
}

impl<V: Numbered> Head<V> {
    /// Stands in for a head of which no copy is left.
    pub fn lost() -> Self {
        Self { needs_repair: true, is_public: Some(false), ..Self::default() }
    }

    /// What can be relied on, whatever the next change does. No two results have the same bytes, so
    /// a writer can tell its own from another's.
    #[must_use]
    pub fn in_doubt(&self) -> Self
    where
        V: Clone,
    {
        let mut head = self.clone();
        head.current = None;
        head.needs_repair = true;
        head.is_public = Some(false);
        head.properties.urls.values_mut().for_each(|url| url.is_public = false);
        head.properties.update = None;
        head.last_edit = u64::from_ne_bytes(random());
        head
    }

    /// The head was lost, and no version may be removed until an operator has repaired it.
    pub fn needs_repair(&self) -> bool {
        self.needs_repair
    }

    /// A head is written before its copy, so an older one was put there by someone else, such as a
    /// partial restore from a backup. It counts as damaged.
    pub fn is_older_than(&self, copy: &Self) -> bool {
        self.revision < copy.revision
    }

    /// Call this once before each write of a changed head.
    pub fn advance_revision(&mut self) {
        self.revision = self.revision.saturating_add(1);
    }

    /// Adds those of the versions that were `found` in the registry which the head does not name.
    pub fn adopt(&mut self, found: Vec<V>) {
        for version in found {
            let number = version.number();
            if self.version(number).is_none() {
                self.adopted.insert(number);
                self.reserved = self.reserved.max(number);
                let newer = self.versions.iter().position(|other| other.number() > number);
                self.versions.insert(newer.unwrap_or(self.versions.len()), version);
            }
        }
        // Any of them may have been published or aliased.
        if self.is_lost() {
            for version in &self.versions {
                self.properties.pinned.entry(version.number()).or_default();
            }
        }
    }

    /// Accepts the head as it is, with its newest version as the current one if it has none. It opens
    /// no URL.
    pub fn repair(&mut self, name: &Name) -> Result<Repaired> {
        if !self.exists() {
            return Err(Error::NotFound(name.clone()));
        }
        self.current = self.current.or(self.numbers().into_iter().max());
        self.needs_repair = false;
        Ok(Repaired { version: self.current, versions: self.numbers() })
    }

    /// What to tell whoever lists or changes a function that needs a repair.
    pub fn repair_notice(&self, name: &Name) -> Option<String> {
        self.needs_repair.then(|| {
            format!(
                "the list of {name}'s versions was lost, perhaps with aliases, tags, a concurrency \
                 limit and URL settings; every version is kept and --public has no effect until you \
                 run `quickthaw repair {name}`"
            )
        })
    }
}
