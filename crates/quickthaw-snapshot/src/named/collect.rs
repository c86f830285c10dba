//! Deletes names, and removes what no name, checkout or running VM needs.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::{Duration, SystemTime};

use quickthaw_pages::gc::{self, Collected, Roots};
use quickthaw_pages::index::{BLOBS, INDEXES, IndexId};
use quickthaw_pages::notices::retire;
use quickthaw_pages::threads::in_parallel;
use quickthaw_sys::OrLog;

use super::failure::{Failure, Result};
use super::leases::leased;
use super::loading::LOADING;
use super::store::Store;
use crate::ErrorKind;

/// At most one command in this time pays for tidying up.
const TIDY_EVERY: Duration = Duration::from_secs(60);

struct Names<'a> {
    store: &'a Store,
    /// The keys of loading sets whose bases have no name.
    orphans: Vec<String>,
}

impl Roots for Names<'_> {
    type Error = Failure;

    fn published(&mut self) -> Result<Vec<IndexId>> {
        let store = self.store;
        let find = |name: &String| match store.find(name) {
            Err(failure @ Failure { kind: ErrorKind::BadSnapshot, .. }) => {
                Err(failure.advise("nothing is removed until that name is put back or deleted"))
            }
            found => found,
        };
        let entries: Vec<_> = in_parallel(&store.names()?, find)?.into_iter().flatten().collect();
        let mut roots: Vec<_> = entries.iter().map(|(entry, _)| entry.overlay).collect();
        // A base stays even if its overlay is missing, and so cannot name it.
        roots.extend(entries.iter().map(|(entry, _)| entry.base));
        roots.extend(leased(store)?);

        let bases: HashSet<_> = entries.iter().map(|(entry, _)| entry.base.to_string()).collect();
        let loading = store.objects.list_all(LOADING)?.into_iter().map(|entry| entry.name);
        let (used, orphans): (Vec<_>, Vec<_>) = loading.partition(|base| bases.contains(base));
        let key = |base: &String| format!("{LOADING}/{base}");
        self.orphans = orphans.iter().map(key).collect();
        let id =
            |base: &String| store.objects.find(&key(base), |object| Ok(IndexId::of(&object.bytes)));
        roots.extend(in_parallel(&used, id)?.into_iter().flatten());
        Ok(roots)
    }
}

/// What was deleted or replaced in a bucket less than `grace` ago stays.
pub fn collect(store: &Store, grace: Duration) -> Result<Collected> {
    if store.objects.list(INDEXES, None, 1)?.is_empty()
        && store.objects.list(BLOBS, None, 1)?.is_empty()
    {
        store.cache.make_room(0, &|_| true);
        return Ok(Collected { removed: 0, removed_bytes: 0, kept: 0 });
    }
    let mut names = Names { store, orphans: Vec::new() };
    let collected = gc::collect(&*store.objects, &mut names, grace)?;
    store.objects.delete(&names.orphans)?;

    // Copies of guest memory must not outlast their snapshot. A slot is in use while it is filled,
    // and was made after its object, so one that is listed first and lacks that now is garbage.
    let slots: Vec<_> = store.cache.slots().collect();
    let stored = [store.objects.list_all(INDEXES)?, store.objects.list_all(BLOBS)?].concat();
    let stored: HashSet<_> =
        stored.iter().filter_map(|entry| entry.name.split('.').next()).collect();
    let is_stored = |dir: &Path| {
        dir.extension().and_then(|it| it.to_str()).is_some_and(|it| stored.contains(it))
    };
    let garbage: HashSet<_> =
        slots.iter().map(|dir| &**dir).filter(|dir| !is_stored(dir)).collect();
    store.cache.make_room(0, &|dir| garbage.contains(dir));
    Ok(collected)
}

/// Keeps a folder free of garbage, and the cache within its limit, without a command.
pub fn tidy(store: &Store) {
    let path = store.root.join("tidied");
    let age = path.metadata().and_then(|it| it.modified()).ok().and_then(|at| at.elapsed().ok());
    let note = |file: File| file.set_modified(SystemTime::now());
    if age.is_some_and(|age| age < TIDY_EVERY) || File::create(&path).and_then(note).is_err() {
        return;
    }
    if store.objects.is_local() {
        collect(store, Duration::ZERO).or_log("collect garbage");
    } else {
        leased(store).or_log("remove the leases that have ended");
        store.cache.make_room(0, &|_| false);
    }
}

pub fn delete(store: &Store, name: &str) -> Result<()> {
    match store.entry(name) {
        Ok(entry) if !store.objects.is_local() => retire(&*store.objects, entry.overlay)?,
        Ok(_) | Err(Failure { kind: ErrorKind::BadSnapshot, .. }) => {}
        Err(failure) => return Err(failure),
    }
    store.objects.delete(&[Store::key(name)?])?;
    if store.objects.is_local()
        && let Err(failure) = collect(store, Duration::ZERO)
    {
        tracing::warn!("{name} is deleted, and its pages are not removed yet: {failure}");
    }
    Ok(())
}
