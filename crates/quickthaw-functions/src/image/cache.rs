//! Things that are built once and shared by all functions.

use std::fs::File;

use quickthaw_prefetch::sys::create_private_folder;

use crate::seals::{Depth, Seals};
use crate::{Result, Store};

/// The entry `name`, built by `build` if it is missing, unfinished or damaged.
///
/// An entry counts as finished once its seals are saved.
pub fn entry(
    store: &Store,
    name: &str,
    build: impl FnOnce(&mut Seals) -> Result<()>,
) -> Result<Seals> {
    let cache = store.home().join("cache");
    create_private_folder(&cache)?;
    let lock = File::create(cache.join(format!("{name}.lock")))?;
    lock.lock()?;
    let folder = cache.join(name);
    if let Ok(mut seals) = Seals::load(&folder)
        && seals.check_all(Depth::Stamp).is_ok()
    {
        return Ok(seals);
    }
    if folder.exists() {
        fs_err::remove_dir_all(&folder)?;
    }
    create_private_folder(&folder)?;
    let mut seals = Seals::empty(&folder);
    build(&mut seals)
        .and_then(|()| seals.save())
        .inspect_err(|_| drop(std::fs::remove_dir_all(&folder)))?;
    Ok(seals)
}
