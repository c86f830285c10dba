//! Which profile a launch reads, and which it writes. They differ after a move, and for a new use.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use quickthaw_replay::key::{self, Key};
use quickthaw_replay::paths;
use quickthaw_sys::OrLog;

use crate::program::{Places, Program, as_path};
use crate::store::Store;

#[derive(Debug)]
pub struct Target {
    pub key: Key,
    pub places: Places,
    /// The launch's own profile, which may not exist yet.
    pub path: PathBuf,
    /// The same, or else the profile of this command in another folder.
    pub source: PathBuf,
    /// Profiles of the same program. One of them is replayed while there is nothing better.
    pub relatives: Vec<PathBuf>,
    /// Absent if the user has named the profile.
    pub store: Option<Store>,
    alias: Option<PathBuf>,
}

/// Where a launch's profile is kept.
#[derive(Debug)]
pub enum Keeping {
    Named(PathBuf),
    In(Store),
}

impl Target {
    /// `None` if there is no such executable.
    pub fn of(program: &Program, keeping: Keeping) -> Option<Self> {
        let (places, search_path, words) = (Places::here(), env::var_os("PATH"), program.words());
        let context = places.context(search_path.as_deref());
        let mut key = Key::of(&words, context)?;
        let (path, alias, relatives, store) = match keeping {
            Keeping::Named(path) => {
                let path = paths::absolute(path.as_os_str().as_bytes(), context.working);
                (as_path(&path).to_owned(), None, Vec::new(), None)
            }
            Keeping::In(store) => {
                key = key.bounded(store.dir().as_os_str().as_bytes());
                let alias = key.portable(context).map(|key| store.file_of(&key, key::ALIAS));
                let relatives = Key::literal(&words, context).into_iter().chain([key.general()]);
                let relatives = relatives.map(|key| store.path_of(&key.name())).collect();
                (store.path_of(&key.name()), alias, relatives, Some(store))
            }
        };
        let linked = alias.as_ref().filter(|alias| !path.exists() && alias.exists());
        let linked = linked.and_then(|alias| Some(path.with_file_name(alias.read_link().ok()?)));
        let source = linked.unwrap_or_else(|| path.clone());
        let places = places.with_profile(&path);
        Some(Self { key, places, path, source, relatives, store, alias })
    }

    /// Keeps the store in order after the profile has been written.
    pub fn register(&self) {
        let Some(store) = &self.store else { return };
        if let Some(alias) = &self.alias {
            store.link(alias, &self.path).or_log("let other folders find the profile");
        }
        if self.source != self.path {
            store.remove_if_orphaned(&self.source);
        }
        if self.key.is_subcommand {
            store.bound_subcommands(&self.key).or_log("count the program's profiles");
        }
    }
}
