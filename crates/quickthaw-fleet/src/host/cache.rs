//! The cache of `quickthaw-pages`, with a slot for each snapshot of a function, and one more folder:
//! `heads/NAME` is the head as it was last seen.

use std::collections::HashSet;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use quickthaw_pages::cache::entries;
use quickthaw_pages::index::IndexId;
use quickthaw_store::Name;
use quickthaw_sys::{OrLog, create_private_dir};

use crate::bucket::head::{self, HEADS, Head};
use crate::settings::Settings;

#[derive(Debug)]
pub struct Cache(quickthaw_pages::cache::Cache);

impl Deref for Cache {
    type Target = quickthaw_pages::cache::Cache;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// The snapshot that a directory is for.
fn owner(dir: &Path) -> Option<(Name, IndexId)> {
    let (name, id) = dir.file_name()?.to_str()?.split_once('.')?;
    Some((name.parse().ok()?, id.to_owned().try_into().ok()?))
}

impl Cache {
    pub fn open(home: &Path, settings: &Settings) -> io::Result<Self> {
        let root = home.join("fleet").join(settings.location.folder_name());
        create_private_dir(&root.join(HEADS))?;
        quickthaw_pages::cache::Cache::open(root, settings.cache_bytes).map(Self)
    }

    pub fn head_path(&self, name: &Name) -> PathBuf {
        self.root.join(HEADS).join(name.as_str())
    }

    pub fn head(&self, name: &Name) -> Option<Head> {
        let bytes = std::fs::read(self.head_path(name)).ok()?;
        head::parse(&head::key(name), &bytes).or_log("use a cached head")
    }

    /// The functions of which something is here, sorted.
    pub fn names(&self) -> Vec<Name> {
        let mut names: Vec<_> = self.slots().filter_map(|dir| Some(owner(&dir)?.0)).collect();
        names.sort();
        names.dedup();
        names
    }

    /// Returns whether there is room for `cold_bytes` more.
    pub fn make_room(&self, cold_bytes: u64) -> bool {
        let has_room = self.0.make_room(cold_bytes, &|dir| self.is_withdrawn(dir));
        let needed: HashSet<_> = self.names().iter().map(|name| self.head_path(name)).collect();
        // A head is written just before the first snapshot of its function gets a directory.
        let is_stray = |path: &PathBuf| {
            let age = path.metadata().ok().and_then(|head| head.modified().ok()?.elapsed().ok());
            !needed.contains(path) && age.is_some_and(|age| age.as_secs() > 3600)
        };
        for stray in entries(&self.root.join(HEADS)).filter(is_stray) {
            std::fs::remove_file(stray).or_log("remove an unused cached head");
        }
        has_room
    }

    fn is_withdrawn(&self, dir: &Path) -> bool {
        let Some((name, id)) = owner(dir) else { return false };
        self.head(&name).is_some_and(|head| !head::indexes(&head).any(|published| published == id))
    }
}
