//! Describes names, with what each takes in the store.

use std::collections::HashMap;

use quickthaw_pages::index::{Blob, BlobId, Index, IndexId};
use quickthaw_pages::threads::in_parallel;
use quickthaw_restore::MEMORY;
use serde::Serialize;

use super::failure::Result;
use super::layers::read_overlay;
use super::manifest::Drive;
use super::name::Entry;
use super::store::Store;

/// What a save has stored.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Saved {
    /// Its name.
    pub name: String,
    /// The name that its parent had. That may since have been deleted, or given to another snapshot.
    pub parent: Option<String>,
    /// How many ancestors it has.
    pub generation: u64,
    /// When it was saved.
    pub unix_seconds: u64,
    /// The pages that its save stored, before compression.
    pub changed_bytes: u64,
}

impl Saved {
    pub(crate) fn of(name: &str, entry: Entry) -> Self {
        let Entry { parent, generation, unix_seconds, changed_bytes, .. } = entry;
        Self { name: name.into(), parent, generation, unix_seconds, changed_bytes }
    }
}

/// One named snapshot.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Named {
    /// Its name and its origin.
    #[serde(flatten)]
    pub saved: Saved,
    /// The size of the guest's memory.
    pub memory_bytes: u64,
    /// The compressed pages that no other name needs, and that deleting this one frees.
    pub own_bytes: u64,
    /// The compressed pages that other names need too.
    pub shared_bytes: u64,
    /// Its drives.
    pub drives: Vec<Drive>,
    /// Why it cannot be read. The other fields may then be empty.
    pub error: Option<String>,
}

type Sizes = HashMap<BlobId, u64>;

fn sizes<'a>(blobs: impl Iterator<Item = &'a Blob>) -> Sizes {
    blobs.map(|blob| (blob.id, blob.size())).collect()
}

/// In the order of their names.
pub fn list(store: &Store) -> Result<Vec<Named>> {
    let describe = |name: &String| {
        let mut named = Named::default();
        named.saved.name = name.clone();
        let mut read = || {
            let Some((entry, _)) = store.find(name)? else { return Ok(None) };
            let id = entry.overlay;
            named.saved = Saved::of(name, entry);
            let (overlay, manifest) = read_overlay(store, id)?;
            (named.memory_bytes, named.drives) = (overlay.files[MEMORY].size, manifest.drives);
            Result::Ok(Some((Some(overlay.base), sizes(overlay.blobs.iter()))))
        };
        let read = read().unwrap_or_else(|failure| {
            named.error = Some(failure.to_string());
            Some((None, Sizes::new()))
        });
        Result::Ok(read.map(|(base, blobs)| (named, base, blobs)))
    };
    let found: Vec<_> = in_parallel(&store.names()?, describe)?.into_iter().flatten().collect();

    let mut users = HashMap::<IndexId, usize>::new();
    found
        .iter()
        .filter_map(|(_, base, _)| *base)
        .for_each(|base| *users.entry(base).or_default() += 1);
    let read_base = |&(id, users): &(IndexId, usize)| {
        Result::Ok((
            id,
            (users, store.objects.index::<Index>(id).map(|index| sizes(index.blobs()))),
        ))
    };
    let bases: HashMap<_, _> =
        in_parallel(&Vec::from_iter(users), read_base)?.into_iter().collect();
    let mut users = HashMap::<BlobId, usize>::new();
    let of_bases = bases.values().filter_map(|(users, blobs)| Some((*users, blobs.as_ref().ok()?)));
    for (count, blobs) in of_bases.chain(found.iter().map(|(_, _, blobs)| (1, blobs))) {
        blobs.keys().for_each(|&id| *users.entry(id).or_default() += count);
    }
    let split = |blobs: &Sizes| {
        let own: u64 = blobs.iter().filter(|(id, _)| users[id] == 1).map(|(_, size)| size).sum();
        (own, blobs.values().sum::<u64>() - own)
    };
    let bases: HashMap<_, _> =
        bases.iter().map(|(id, (_, blobs))| (*id, blobs.as_ref().map(split))).collect();
    let with_sizes = |(mut named, base, blobs): (Named, Option<IndexId>, Sizes)| {
        (named.own_bytes, named.shared_bytes) = split(&blobs);
        match base.map(|base| bases[&base]) {
            Some(Ok((own, shared))) => {
                named.own_bytes += own;
                named.shared_bytes += shared;
            }
            Some(Err(error)) => named.error = Some(error.to_string()),
            None => {}
        }
        named
    };
    Ok(found.into_iter().map(with_sizes).collect())
}
