//! The two objects that hold a function's head. The head itself changes only by conditional write.
//!
//! `head/recovery.rs` in `quickthaw-store` has the rules for the second copy. Writers take no lock
//! here, so one more rule keeps the copy from falling behind: a writer replaces only the copy that it
//! has itself put in doubt, and only after its own write of the head has succeeded. Whoever writes
//! the head next has put the copy in doubt again by then.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use quickthaw_pages::index::{INDEXES, IndexId};
use quickthaw_pages::objects::{Object, retry};
use quickthaw_pages::threads::in_parallel;
use quickthaw_pages::{Error, Result, found, notices};
use quickthaw_store::{Listed, Manifest, Name};
use quickthaw_sys::OrLog;
use quickthaw_vm::choice::VmmChoice;

use super::client::Bucket;
use super::head::{self, COPIES, HEADS, Head, HeadEntry, copy_key, indexes, key};
use super::manifest::manifest_of;

const DAMAGED: &str = "damaged";

/// Each lost race is another writer's progress, so this many are lost only in a stampede.
const MAX_RACES: u32 = 32;

/// A head or a copy that exists.
struct Stored {
    object: Object,
    /// `None` if it is damaged.
    head: Option<Head>,
}

fn sound(stored: Option<&Stored>) -> Option<&Head> {
    stored?.head.as_ref()
}

impl Bucket {
    /// The function's head, or else its copy. Unlike a change, this does not search the bucket, so
    /// a function that has lost both objects looks like none.
    pub fn head(&self, name: &Name) -> Result<Head> {
        let is_damaged = match self.read(&key(name))? {
            Some(Stored { head: Some(head), .. }) => return Ok(head),
            stored => stored.is_some(),
        };
        Ok(match self.read(&copy_key(name))? {
            Some(Stored { head: Some(copy), .. }) => copy,
            None if !is_damaged => Head::default(),
            _ => Head::lost(),
        })
    }

    fn read(&self, key: &str) -> Result<Option<Stored>> {
        let mut damaged = None;
        // Damage is an error in here, so that what was only damaged on its way is read again.
        let read = self.find(key, |object| match head::parse(key, &object.bytes) {
            Ok(head) => Ok(Stored { object, head: Some(head) }),
            Err(error) => {
                damaged = Some(Stored { object, head: None });
                Err(error)
            }
        });
        match read {
            Err(Error::Damaged { .. }) => Ok(damaged),
            read => read,
        }
    }

    /// Up to `limit` names after `after` that have a head or a copy, in order.
    pub fn names(&self, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let mut names = BTreeSet::new();
        for dir in [HEADS, COPIES] {
            names.extend(self.list(dir, after, limit)?.into_iter().map(|entry| entry.name));
        }
        Ok(names.into_iter().take(limit).collect())
    }

    /// Applies `change` to the newest head, as often as it takes. A write that seemed to fail may
    /// have succeeded, so `change` must be harmless to repeat. Even if it changes nothing, a damaged
    /// or missing head or copy is restored.
    pub fn update_head<T>(
        &self,
        name: &Name,
        mut change: impl FnMut(&mut Head) -> T,
    ) -> Result<(Head, T)> {
        for race in 1..=MAX_RACES {
            // In this order, another writer cannot make the head look older than its copy.
            let copy = self.read(&copy_key(name))?;
            let stored = self.read(&key(name))?;
            let is_outdated =
                |head: &Head| sound(copy.as_ref()).is_some_and(|it| head.is_older_than(it));
            let old = match sound(stored.as_ref()).filter(|head| !is_outdated(head)) {
                Some(head) => head.clone(),
                None if self.restore(name, stored.as_ref())? => continue,
                None => Head::default(),
            };
            let mut head = old.clone();
            let value = change(&mut head);
            let [head_bytes, copy_bytes] =
                [&stored, &copy].map(|it| Some(&it.as_ref()?.object.bytes));
            if head.encode() == old.encode() && head_bytes == copy_bytes {
                return Ok((head, value));
            }
            for withdrawn in indexes(&old).filter(|&id| !indexes(&head).any(|kept| kept == id)) {
                notices::retire(&**self, withdrawn)?;
            }
            head.advance_revision();
            let tag = stored.and_then(|stored| stored.object.tag);
            if self.replace(name, &old, tag, &head)? {
                return Ok((head, value));
            }
            retry::pause(race.min(4));
        }
        Err(Error::Unavailable(format!("{MAX_RACES} other writers changed {} first", key(name))))
    }

    /// Returns `false` if the head is no longer `old`, which had `tag`, or else did not exist.
    fn replace(&self, name: &Name, old: &Head, tag: Option<String>, new: &Head) -> Result<bool> {
        let copy_key = copy_key(name);
        // A new function has no copy that could fall behind.
        let in_doubt = tag.is_some().then(|| old.in_doubt().encode());
        if let Some(in_doubt) = &in_doubt {
            self.put(&copy_key, in_doubt)?;
        }
        let new = new.encode();
        if !self.swap(&key(name), &new, tag)? {
            return Ok(false);
        }
        let write_copy = || {
            let copy = self.find(&copy_key, Ok)?;
            let is_own = copy.as_ref().map(|copy| &copy.bytes) == in_doubt.as_ref();
            Result::<_>::Ok(is_own && self.swap(&copy_key, &new, copy.and_then(|copy| copy.tag))?)
        };
        // The change has happened. The next one, or `gc`, tries this again.
        write_copy().or_log("write the second copy of a head");
        Ok(true)
    }

    /// Replaces a head that is `damaged`, or else missing, unless another writer does so first.
    /// Returns `false` if there is no head because there has never been such a function.
    fn restore(&self, name: &Name, damaged: Option<&Stored>) -> Result<bool> {
        let copy = self.read(&copy_key(name))?;
        let mut head = sound(copy.as_ref()).cloned().unwrap_or_else(Head::lost);
        if head.is_lost() {
            let versions = self.search(name)?;
            if damaged.is_none() && copy.is_none() && versions.is_empty() {
                return Ok(false);
            }
            head.adopt(versions);
        }
        for Stored { object, .. } in
            damaged.into_iter().chain(copy.iter().filter(|it| it.head.is_none()))
        {
            let hash = blake3::hash(&object.bytes).to_hex();
            self.put(&format!("{DAMAGED}/{name}.{hash:.16}"), &object.bytes)?;
        }
        let tag = damaged.and_then(|damaged| damaged.object.tag.clone());
        if self.swap(&key(name), &head.encode(), tag)? {
            tracing::warn!(head = key(name), "replaced a damaged or missing head");
        }
        Ok(true)
    }

    /// Finds the function's versions without its head, among the indexes that no other head names.
    fn search(&self, name: &Name) -> Result<Vec<HeadEntry>> {
        let listed = self.list_all(INDEXES)?.into_iter();
        let mut ids: Vec<IndexId> = listed.filter_map(|entry| entry.name.try_into().ok()).collect();
        // A head is much smaller than the indexes that it spares us.
        let others = self.list_all(HEADS)?.into_iter().filter(|entry| entry.name != name.as_str());
        let others: Vec<_> = others.map(|entry| format!("{HEADS}/{}", entry.name)).collect();
        let named = in_parallel(&others, |key| {
            let head = self.find(key, |object| Ok(head::parse(key, &object.bytes).ok()))?;
            Result::<_>::Ok(Vec::from_iter(head.flatten().iter().flat_map(indexes)))
        })?;
        let named: HashSet<_> = named.into_iter().flatten().collect();
        ids.retain(|id| !named.contains(id));

        let mut entries = BTreeMap::new();
        for (id, manifest) in self.manifests(&ids)?.into_iter().filter(|(_, it)| it.name == *name) {
            let entry = entries.entry(manifest.version).or_insert_with(|| HeadEntry {
                listed: Listed::of(&manifest),
                vmm: VmmChoice::narrowest(manifest.platform.kind),
                snapshots: BTreeMap::new(),
            });
            entry.snapshots.insert(manifest.platform.class(), id);
        }
        Ok(entries.into_values().collect())
    }

    /// It leaves out the indexes that are missing or damaged.
    pub fn manifests(&self, ids: &[IndexId]) -> Result<Vec<(IndexId, Manifest)>> {
        let read = in_parallel(ids, |&id| -> Result<_> {
            match found(self.index(id).and_then(|index| manifest_of(&index, id))) {
                Err(Error::Damaged { .. }) => Ok(None),
                manifest => Ok(manifest?.map(|manifest| (id, manifest))),
            }
        })?;
        Ok(read.into_iter().flatten().collect())
    }
}
