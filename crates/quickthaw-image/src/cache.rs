//! Things that are built once and shared by all functions.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_sys::{OrLog, create_private_dir};
use walkdir::WalkDir;

use crate::error::{Result, if_present};

/// The bound of the whole cache, in MB, and its default.
const BOUND_VARIABLE: &str = "QUICKTHAW_CACHE_MB";
const DEFAULT_BOUND_MB: u64 = 10_000;

/// A collection looks at every file of the cache, so it is made at most this often.
const COLLECT_EVERY: Duration = Duration::from_secs(600);

/// Its mtime is that of the last collection.
const COLLECTED: &str = "collected.lock";

/// One build's use of the cache. Nothing is removed while any build holds one.
#[derive(Debug)]
pub struct InUse<'a> {
    cache: &'a Path,
    lock: File,
}

impl<'a> InUse<'a> {
    pub fn begin(cache: &'a Path) -> io::Result<Self> {
        create_private_dir(cache)?;
        let lock = File::open(cache)?;
        lock.lock_shared().map(|()| Self { cache, lock })
    }

    /// The last build to end keeps the cache within its bound.
    pub fn end(self) -> io::Result<()> {
        let given = std::env::var(BOUND_VARIABLE).ok();
        let given = given.and_then(|text| text.parse().or_log("read the bound of the cache"));
        self.end_within(given.unwrap_or(DEFAULT_BOUND_MB).saturating_mul(1_000_000))
    }

    fn end_within(self, bound: u64) -> io::Result<()> {
        let stamp = self.cache.join(COLLECTED);
        let age = stamp.metadata().and_then(|it| it.modified()).map(|at| at.elapsed());
        self.lock.unlock()?;
        if matches!(age, Ok(Ok(age)) if age < COLLECT_EVERY) || self.lock.try_lock().is_err() {
            return Ok(());
        }
        File::create(stamp)?;
        remove_least_used(self.cache, bound)
    }
}

/// Functions keep what they have linked from an entry. The folders of pip and npm count as one each.
fn remove_least_used(cache: &Path, bound: u64) -> io::Result<()> {
    let mut entries = Vec::new();
    for entry in fs_err::read_dir(cache)? {
        let entry = entry?;
        if !entry.file_type()?.is_dir() {
            continue;
        }
        let lock = cache.join(format!("{}.lock", entry.file_name().display()));
        let (mut used, mut bytes) = (SystemTime::UNIX_EPOCH, 0);
        let files = WalkDir::new(entry.path()).into_iter().flatten().flat_map(|it| it.metadata());
        // Each use of an entry truncates its lock file, which sets the mtime.
        for metadata in files.chain(lock.metadata()) {
            used = used.max(metadata.modified()?);
            bytes += metadata.blocks() * 512;
        }
        entries.push((used, bytes, entry.path(), lock));
    }
    entries.sort_unstable();
    let mut total: u64 = entries.iter().map(|(_, bytes, ..)| bytes).sum();
    for (_, bytes, dir, lock) in entries {
        if total <= bound {
            break;
        }
        // An entry that is left half removed fails its seals, and is built again.
        fs_err::remove_dir_all(dir)?;
        if_present(fs_err::remove_file(lock))?;
        total -= bytes;
    }
    Ok(())
}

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
    fn the_last_build_removes_the_least_recently_used_entries_over_the_bound() {
        let cache = tempfile::tempdir().unwrap();
        let [first, last] = [(); 2].map(|()| InUse::begin(cache.path()).unwrap());
        for name in ["a-3.1", "b-3.1", "c-3.1", "a-3.1"] {
            let build = |seals: &mut Seals| Ok(fs::write(seals.path("file"), [1; 1 << 20])?);
            entry(cache.path(), name, build).unwrap();
            std::thread::sleep(Duration::from_millis(20));
        }
        let kept = || ["a-3.1", "b-3.1", "c-3.1"].map(|name| cache.path().join(name).exists());
        first.end_within(0).unwrap();
        assert_eq!(kept(), [true; 3]);
        last.end_within(5 << 19).unwrap();
        assert_eq!(kept(), [true, false, true]);
        assert!(!cache.path().join("b-3.1.lock").exists());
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
