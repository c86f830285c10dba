//! Objects as files, each at its key.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::loader::readahead;
use quickthaw_sys::{OrLog, create_private_dir, open_regular, replace_file};

use super::{Entry, Object, Objects};
use crate::error::{Error, Result, found};

/// Above the largest index, which is the largest object.
pub const MAX_OBJECT_BYTES: u64 = 40 << 20;

/// Larger objects are never swapped, so they need no tag.
const MAX_TAGGED_BYTES: usize = 16 << 10;

/// An unfinished file of this age is that of a killed process.
const DRAFT_LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub struct Folder(PathBuf);

fn failed(action: &str, path: &Path, error: &io::Error) -> Error {
    io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display())).into()
}

fn is_missing(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

/// Makes `dir` so that it outlasts a power cut, and opens it.
fn open_or_create(dir: &Path) -> io::Result<File> {
    match (File::open(dir), dir.parent()) {
        (Err(error), Some(parent)) if is_missing(&error) => {
            let parent = open_or_create(parent)?;
            create_private_dir(dir)?;
            parent.sync_all()?;
            File::open(dir)
        }
        (opened, _) => opened,
    }
}

impl Folder {
    /// `root` is absolute, and is made by the first write.
    pub fn at(root: PathBuf) -> Self {
        Self(root)
    }

    /// Makes a directory above a root, so that it outlasts a power cut.
    pub fn create(dir: &Path) -> Result<()> {
        open_or_create(dir).map(drop).map_err(|error| failed("create", dir, &error))
    }

    fn dir_of(&self, key: &str) -> Result<File> {
        let dir = self.0.join(key.rsplit_once('/').map_or("", |(dir, _)| dir));
        open_or_create(&dir).map_err(|error| failed("open", &dir, &error))
    }
}

impl Objects for Folder {
    fn get_once(&self, key: &str, range: Option<Range<u64>>, _: Duration) -> Result<Object> {
        let path = self.0.join(key);
        let read = || {
            let mut file = open_regular(&path)?;
            let Range { start, end } = range.clone().unwrap_or(0..MAX_OBJECT_BYTES);
            let length = end.min(file.metadata()?.len()).saturating_sub(start);
            let mut bytes = Vec::with_capacity(quickthaw_prefetch::to_usize(length));
            file.seek(SeekFrom::Start(start))?;
            file.take(length).read_to_end(&mut bytes).map(|_| bytes)
        };
        let bytes = read().map_err(|error: io::Error| match is_missing(&error) {
            true => Error::Missing(key.into()),
            false => failed("read", &path, &error),
        })?;
        let has_tag = range.is_none() && bytes.len() <= MAX_TAGGED_BYTES;
        Ok(Object { tag: has_tag.then(|| blake3::hash(&bytes).to_string()), bytes })
    }

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        let path = self.0.join(key);
        self.dir_of(key)?;
        // Empty objects are notices of work under way, which a power cut ends too.
        match bytes.is_empty() {
            true => fs::write(&path, bytes).map_err(|error| failed("write", &path, &error)),
            false => Ok(replace_file(&path, |file| file.write_all(bytes))?),
        }
    }

    fn swap(&self, key: &str, bytes: &[u8], tag: Option<String>) -> Result<bool> {
        let dir = self.dir_of(key)?;
        dir.lock()?;
        let now = found(self.get_once(key, None, Duration::ZERO))?;
        let holds = now.map(|object| object.tag) == tag.map(Some);
        if holds {
            self.put(key, bytes)?;
        }
        Ok(holds)
    }

    fn list(&self, dir: &str, after: Option<&str>, limit: usize) -> Result<Vec<Entry>> {
        let path = self.0.join(dir);
        let read = || {
            let mut entries = Vec::new();
            for entry in path.read_dir()? {
                let entry = entry?;
                let metadata = match entry.metadata() {
                    Err(error) if is_missing(&error) => continue,
                    metadata => metadata?,
                };
                let name = entry.file_name().to_string_lossy().into_owned();
                let modified = metadata.modified()?;
                if !name.starts_with('.') {
                    entries.push(Entry { name, size: metadata.len(), modified, tag: None });
                } else if modified.elapsed().is_ok_and(|age| age > DRAFT_LIFETIME) {
                    fs::remove_file(entry.path()).or_log("remove an unfinished object");
                }
            }
            Ok(entries)
        };
        let mut entries = match read() {
            Err(error) if is_missing(&error) => Vec::new(),
            entries => entries.map_err(|error| failed("list", &path, &error))?,
        };
        entries.retain(|entry| after.is_none_or(|after| *entry.name > *after));
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.truncate(limit);
        Ok(entries)
    }

    fn delete(&self, keys: &[String]) -> Result<bool> {
        let dir = |key: &String| key.split('/').next().map(str::to_owned);
        for keys in keys.chunk_by(|a, b| dir(a) == dir(b)) {
            let mut must_last = false;
            let dir = self.dir_of(&keys[0])?;
            dir.lock()?;
            for path in keys.iter().map(|key| self.0.join(key)) {
                must_last |= path.metadata().is_ok_and(|file| file.len() > 0);
                match fs::remove_file(&path) {
                    Err(error) if !is_missing(&error) => {
                        return Err(failed("remove", &path, &error));
                    }
                    _ => {}
                }
            }
            // What refers to other objects must not come back after those have gone.
            if must_last {
                dir.sync_all()?;
            }
        }
        Ok(true)
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }

    fn time_for(&self, _: u64) -> Duration {
        Duration::ZERO
    }

    fn will_need(&self, key: &str) {
        if let Ok(file) = open_regular(&self.0.join(key))
            && let Ok(metadata) = file.metadata()
        {
            readahead(&file, PageRange::covering(0, metadata.len()));
        }
    }

    fn is_local(&self) -> bool {
        true
    }
}
