//! What of a user's folder belongs to the function, whether it is built here or sent to a daemon.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::{io, iter};

use walkdir::{DirEntry, WalkDir};

use crate::{Error, Result};

pub const MAX_BYTES: u64 = 10 << 30;
const MAX_FILES: usize = 200_000;

#[derive(Debug)]
pub struct Item {
    /// As the user would name it.
    pub path: PathBuf,
    /// Within the folder. It is empty for the folder itself.
    pub name: PathBuf,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Folder,
    File,
    /// Relative, so that it leads to the same place in a copy and in the guest.
    Link(PathBuf),
}

/// Lists `folder`, parents first, without clutter and without the store at `home`.
pub fn survey(folder: &Path, home: &Path) -> Result<Vec<Item>> {
    let at_fault = |path: &Path, error| users_fault(path.display(), error);
    let root = folder.canonicalize().map_err(|error| at_fault(folder, error))?;
    if !root.is_dir() {
        return Err(at_fault(folder, io::Error::other("this is not a folder")));
    }
    let home = home.canonicalize().ok();
    let belongs = |entry: &DirEntry| Some(entry.path()) != home.as_deref() && !is_clutter(entry);
    let (mut items, mut bytes) = (Vec::new(), 0);
    for entry in WalkDir::new(&root).into_iter().filter_entry(belongs) {
        let entry = entry.map_err(|error| Error::Invalid(error.to_string()))?;
        bytes += entry.metadata().map_err(io::Error::from)?.len();
        check_size(bytes, items.len() + 1).map_err(|error| at_fault(folder, error))?;
        let name = entry.path().strip_prefix(&root).map_err(io::Error::other)?.to_owned();
        let path = folder.join(&name);
        let kind = kind_of(&entry, &root).map_err(|error| at_fault(&path, error))?;
        items.push(Item { path, name, kind });
    }
    Ok(items)
}

pub fn check_size(bytes: u64, files: usize) -> io::Result<()> {
    if bytes > MAX_BYTES || files > MAX_FILES {
        let limit = format!("{} GiB or {MAX_FILES} files", MAX_BYTES >> 30);
        return Err(io::Error::other(format!("the function is over the limit of {limit}")));
    }
    Ok(())
}

/// What goes wrong while the user's files are read is down to them, unless the disk is full.
pub fn users_fault(context: impl Display, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull => Error::Io(error),
        _ => Error::Invalid(format!("{context}: {error}")),
    }
}

/// Version control, bytecode and virtual environments belong to the developer's machine.
fn is_clutter(entry: &DirEntry) -> bool {
    let named = [".git", "__pycache__"].iter().any(|name| entry.file_name() == *name);
    entry.depth() > 0
        && (named || entry.file_type().is_dir() && entry.path().join("pyvenv.cfg").exists())
}

fn kind_of(entry: &DirEntry, root: &Path) -> io::Result<Kind> {
    if !entry.file_type().is_symlink() {
        return Ok(if entry.file_type().is_dir() { Kind::Folder } else { Kind::File });
    }
    let resolved = entry.path().canonicalize()?;
    let inside = resolved
        .strip_prefix(root)
        .map_err(|_| io::Error::other("this link leads out of the folder"))?;
    let up: PathBuf = iter::once(".").chain(iter::repeat_n("..", entry.depth() - 1)).collect();
    Ok(Kind::Link(up.join(inside)))
}
