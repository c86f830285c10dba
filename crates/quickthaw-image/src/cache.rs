//! Things that are built once and shared by all functions.

use std::io;
use std::path::Path;
use std::time::Instant;

use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_sys::{OrLog, create_private_dir};
use walkdir::WalkDir;

use crate::error::{Result, if_present};

/// The entry `name`, built by `build` if it is missing, unfinished or damaged.
///
/// An entry counts as finished once its seals are saved. One that cannot be read now, or that a newer
/// Quickthaw wrote, is left as it is: other builds may be using it, and a new one needs the network.
pub fn entry(
    cache: &Path,
    name: &str,
    build: impl FnOnce(&mut Seals) -> Result<()>,
) -> Result<Seals> {
    let started = Instant::now();
    create_private_dir(cache)?;
    let lock = fs_err::File::create(cache.join(format!("{name}.lock")))?;
    lock.file().lock()?;
    let dir = cache.join(name);
    match Seals::load(&dir).and_then(|mut seals| seals.check_all(Depth::Stamp).map(|()| seals)) {
        Ok(seals) => {
            tracing::debug!(name, elapsed = ?started.elapsed(), "found in the image cache");
            return Ok(seals);
        }
        Err(cause) if cause.is_damage() => tracing::debug!(name, %cause, "not in the image cache"),
        Err(error) => return Err(error.into()),
    }
    if_present(fs_err::remove_dir_all(&dir))?;
    create_private_dir(&dir)?;
    let mut seals = Seals::empty(&dir);
    if let Err(error) = build(&mut seals).and_then(|()| Ok(seal_the_rest(&dir, &mut seals)?)) {
        fs_err::remove_dir_all(&dir).or_log("remove an unfinished entry of the image cache");
        return Err(error);
    }
    tracing::debug!(name, elapsed = ?started.elapsed(), "added to the image cache");
    Ok(seals)
}

/// Covers the trees that images are made from, whose damage would be copied into each new one.
fn seal_the_rest(dir: &Path, seals: &mut Seals) -> io::Result<()> {
    let mut is_synced = true;
    for entry in WalkDir::new(dir) {
        let entry = entry?;
        let name = entry.path().strip_prefix(dir).ok().and_then(Path::to_str);
        if let Some(name) = name.filter(|it| entry.file_type().is_file() && seals.get(it).is_err())
        {
            seals.add_as_it_is(name)?;
            is_synced = false;
        }
    }
    if !is_synced {
        // One call is far quicker than one for each of thousands of files.
        rustix::fs::syncfs(fs_err::File::open(dir)?)?;
    }
    seals.save()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    /// The contents of the entry's file, which are `fresh` if it had to be built.
    fn contents(cache: &Path, fresh: &str) -> Result<String> {
        let seals = entry(cache, "entry", |seals| {
            fs::write(seals.path("file"), fresh)?;
            Ok(seals.add("file")?)
        })?;
        Ok(fs::read_to_string(seals.path("file"))?)
    }

    #[test]
    fn an_entry_is_rebuilt_if_it_is_damaged_or_unfinished() {
        let cache = tempfile::tempdir().unwrap();
        assert_eq!(contents(cache.path(), "first").unwrap(), "first");
        assert_eq!(contents(cache.path(), "unused").unwrap(), "first");
        for name in ["entry/file", "entry/seals"] {
            fs::write(cache.path().join(name), "rot").unwrap();
            assert_eq!(contents(cache.path(), name).unwrap(), name);
            fs::remove_file(cache.path().join(name)).unwrap();
            assert_eq!(contents(cache.path(), "again").unwrap(), "again");
        }
    }

    #[test]
    fn a_tree_is_rebuilt_if_a_file_of_it_is_damaged_and_keeps_its_modes() {
        let cache = tempfile::tempdir().unwrap();
        let program = cache.path().join("entry/tree/bin/program");
        let contents = |fresh: &str| {
            let build = |_: &mut Seals| {
                fs::create_dir_all(program.parent().unwrap())?;
                fs::write(&program, fresh)?;
                Ok(fs::set_permissions(&program, fs::Permissions::from_mode(0o755))?)
            };
            entry(cache.path(), "entry", build).unwrap();
            assert_eq!(fs::metadata(&program).unwrap().permissions().mode() & 0o777, 0o755);
            fs::read_to_string(&program).unwrap()
        };
        assert_eq!(contents("first"), "first");
        // As a copy of the store has it.
        fs::copy(&program, cache.path().join("copy")).unwrap();
        fs::rename(cache.path().join("copy"), &program).unwrap();
        assert_eq!(contents("unused"), "first");
        fs::write(&program, "").unwrap();
        assert_eq!(contents("second"), "second");
        fs::remove_file(&program).unwrap();
        assert_eq!(contents("third"), "third");
    }

    #[test]
    fn an_entry_outlives_a_failed_read() {
        let cache = tempfile::tempdir().unwrap();
        contents(cache.path(), "first").unwrap();
        let aside = cache.path().join("aside");
        for path in ["entry/file", "entry/seals"].map(|name| cache.path().join(name)) {
            // A link to itself fails every open, also one by root.
            fs::rename(&path, &aside).unwrap();
            std::os::unix::fs::symlink(&path, &path).unwrap();
            assert!(!contents(cache.path(), "second").unwrap_err().is_users_fault());
            fs::rename(&aside, &path).unwrap();
            assert_eq!(contents(cache.path(), "second").unwrap(), "first");
        }
    }
}
