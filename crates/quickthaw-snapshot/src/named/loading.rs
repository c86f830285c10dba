//! What was learnt about a base, in the bucket: its profile, and its loading set.
//!
//! A base is stored before any VM has run on it. So those are in an index of their own, which has no
//! chunks. `loading/BASE` is a copy of that index, so that it is found without a request more.

use std::path::PathBuf;

use quickthaw_pages::cache::{Base, write_whole};
use quickthaw_pages::index::{Index, IndexId, Metadata};
use quickthaw_pages::pack::Packed;
use quickthaw_pages::upload::upload;
use quickthaw_prefetch::FileId;
use quickthaw_prefetch::identity::SealedFile;
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::STATE;
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;

use super::failure::Result;
use super::layers::Layers;
use super::manifest::base_name;
use super::store::Store;

pub const LOADING: &str = "loading";

fn key(base: IndexId) -> String {
    format!("{LOADING}/{base}")
}

fn cached(base: &Base) -> PathBuf {
    base.slot.index().with_file_name(LOADING)
}

/// Brings it into the cache, if there is one. It is a hint, so nothing fails for lack of it.
pub fn fetch(store: &Store, base: &Base) {
    let found = store.objects.find(&key(base.id), |object| Ok(object.bytes));
    if let Some(Some(bytes)) = found.or_log("fetch a profile") {
        write_whole(&cached(base), &bytes).or_log("cache a profile");
    }
}

/// What [`fetch`] has brought, if it is of the same files.
pub fn fetched(layers: &Layers) -> Option<Index> {
    let loading = Index::load(&cached(&layers.base)).or_log("use a fetched profile")?;
    let sizes = loading.files.iter().map(|file| file.size);
    sizes.eq(layers.overlay.files.iter().map(|file| file.size)).then_some(loading)
}

/// Stores the loading set of `profile`, unless this host has stored or fetched just that one.
pub fn publish(layers: &Layers, profile: &Profile) -> Result<()> {
    let Layers { store, base, overlay, .. } = layers;
    let known = fetched(layers).and_then(|index| index.profile(base.id).ok());
    if known.is_some_and(|known| known.pages_by_file() == profile.pages_by_file()) {
        return Ok(());
    }
    let mut files = Vec::new();
    for (file, _) in FileId::enumerate(&overlay.files) {
        let Some(SealedFile { name, file, seal }) = base.sealed(&base_name(file)) else {
            return Ok(());
        };
        files.push(SealedFile { name: name.clone(), file: file.try_clone()?, seal: seal.clone() });
    }
    // A checkout has fetched its own drives whole, and it has another state.
    let is_wanted = |file: FileId| {
        file != STATE && layers.manifest.drives().all(|(id, drive)| id != file || drive.read_only)
    };
    let touched =
        profile.extents.iter().filter(|it| is_wanted(it.file)).map(|it| (it.file, it.pages));
    let metadata = Metadata { profile: profile.encode()?, ..Metadata::default() };
    let mut packed = Packed::loading_only(metadata, &files, touched, store.scratch_file()?)?;
    let uploaded = upload(&*store.objects, &mut packed)?;
    let published = store.objects.put(&key(base.id), &uploaded.encoded_index);
    uploaded.withdraw_notice(&*store.objects);
    published?;
    Ok(write_whole(&cached(base), &uploaded.encoded_index)?)
}
