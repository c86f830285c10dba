//! Things that are built once and shared by all functions.

use std::fs::File;
use std::path::Path;

use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_sys::create_private_dir;

use crate::Result;

/// The entry `name`, built by `build` if it is missing, unfinished or damaged.
///
/// An entry counts as finished once its seals are saved.
pub fn entry(
    cache: &Path,
    name: &str,
    build: impl FnOnce(&mut Seals) -> Result<()>,
) -> Result<Seals> {
    create_private_dir(cache)?;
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
    create_private_dir(&folder)?;
    let mut seals = Seals::empty(&folder);
    build(&mut seals)
        .and_then(|()| Ok(seals.save()?))
        .inspect_err(|_| drop(std::fs::remove_dir_all(&folder)))?;
    Ok(seals)
}
