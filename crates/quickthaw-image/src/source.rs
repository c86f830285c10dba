//! What of a user's directory belongs to the function, whether it is built here or sent to a daemon.

use std::path::{Path, PathBuf};
use std::{io, iter};

use quickthaw_sys::open_regular;
use quickthaw_sys::text::read_text;
use walkdir::{DirEntry, WalkDir};

use crate::error::{Error, Result, if_accessible, if_present};

pub const MAX_BYTES: u64 = 10 << 30;
const MAX_FILES: usize = 200_000;

#[derive(Debug)]
pub struct Item {
    /// As the user would name it.
    pub path: PathBuf,
    /// Within the directory. It is empty for the directory itself.
    pub name: PathBuf,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Directory,
    File,
    /// Relative, so that it leads to the same place in a copy and in the guest.
    Link(PathBuf),
}

/// Lists `dir`, parents first, without clutter and without the store at `home`.
pub fn survey(dir: &Path, home: &Path) -> Result<Vec<Item>> {
    let root = dir.canonicalize().map_err(Error::in_source(dir))?;
    if !root.metadata().map_err(Error::in_source(dir))?.is_dir() {
        return Err(Error::in_source(dir)(io::Error::other("this is not a folder")));
    }
    // The store holds secrets, so a failure to find it must not make it part of the function.
    let home = if_accessible(home, home.canonicalize())?;
    let mut items = Vec::new();
    let mut bytes = 0;
    let mut entries = WalkDir::new(&root).into_iter();
    while let Some(entry) = entries.next() {
        let entry = entry.map_err(|error| {
            let path = error.path().unwrap_or(dir).to_owned();
            let source = error.into_io_error().unwrap_or_else(|| io::Error::other("links loop"));
            Error::Source { path, source }
        })?;
        let name = entry.path().strip_prefix(&root).map_err(io::Error::other)?.to_owned();
        let path = dir.join(&name);
        let is_home = Some(entry.path()) == home.as_deref();
        if is_home || is_clutter(&entry).map_err(Error::in_source(&path))? {
            if entry.file_type().is_dir() {
                entries.skip_current_dir();
            }
            continue;
        }
        bytes += entry.metadata().map_err(io::Error::from)?.len();
        check_size(bytes, items.len() + 1).map_err(Error::in_source(dir))?;
        let kind = kind_of(&entry, &root).map_err(Error::in_source(&path))?;
        items.push(Item { path, name, kind });
    }
    Ok(items)
}

/// The text of a file that declares dependencies. `None` if `dir` has none of that name.
pub fn read_declaration(dir: &Path, name: &str, limit: usize) -> Result<Option<String>> {
    let file =
        if_present(open_regular(&dir.join(name))).map_err(Error::in_source(name.as_ref()))?;
    Ok(file.map(|file| read_text(name, file, limit)).transpose()?)
}

pub fn check_size(bytes: u64, files: usize) -> io::Result<()> {
    if bytes > MAX_BYTES || files > MAX_FILES {
        let limit = format!("{} GiB or {MAX_FILES} files", MAX_BYTES >> 30);
        return Err(io::Error::other(format!("the function is over the limit of {limit}")));
    }
    Ok(())
}

/// Version control, bytecode and virtual environments belong to the developer's machine.
fn is_clutter(entry: &DirEntry) -> io::Result<bool> {
    if entry.depth() == 0 {
        return Ok(false);
    }
    if [".git", "__pycache__"].iter().any(|name| entry.file_name() == *name) {
        return Ok(true);
    }
    let marker = entry.path().join("pyvenv.cfg");
    Ok(entry.file_type().is_dir() && if_present(marker.metadata())?.is_some())
}

fn kind_of(entry: &DirEntry, root: &Path) -> io::Result<Kind> {
    if !entry.file_type().is_symlink() {
        return Ok(if entry.file_type().is_dir() { Kind::Directory } else { Kind::File });
    }
    let resolved = entry.path().canonicalize()?;
    let inside = resolved
        .strip_prefix(root)
        .map_err(|_| io::Error::other("this link leads out of the folder"))?;
    let up: PathBuf = iter::once(".").chain(iter::repeat_n("..", entry.depth() - 1)).collect();
    Ok(Kind::Link(up.join(inside)))
}
