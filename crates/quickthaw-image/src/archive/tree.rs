//! A directory that no name and no link can lead out of.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use quickthaw_sys::{open_regular, path_of};
use rustix::io::Errno;

use super::rooted;
use crate::error::if_present;
use crate::source::check_size;

const MAX_DEPTH: usize = 128;

pub enum Node<'a> {
    Directory {
        mode: u32,
    },
    File {
        mode: u32,
        size: u64,
        contents: &'a mut dyn Read,
    },
    Symlink(PathBuf),
    /// To a path in the tree.
    HardLink(PathBuf),
    /// A device or a FIFO. It is never created.
    Special,
}

#[derive(Debug)]
pub struct Tree {
    root: File,
    bytes: u64,
    entries: usize,
}

/// A name in a directory of the tree. Its last part may be a link, which must not be followed.
struct Place {
    path: PathBuf,
    _dir: File,
}

impl Tree {
    pub fn at(root: &Path) -> io::Result<Self> {
        Ok(Self { root: File::open(root)?, bytes: 0, entries: 0 })
    }

    pub fn create(root: &Path) -> io::Result<Self> {
        fs_err::create_dir(root)?;
        Self::at(root)
    }

    /// Opens a regular file.
    pub fn open(&self, path: &Path) -> io::Result<File> {
        open_regular(&path_of(&rooted::resolve(&self.root, path)?))
    }

    /// Replaces whatever is at `path`, except that directories merge. Set-ID bits are dropped.
    pub fn add(&mut self, path: &Path, node: Node<'_>) -> io::Result<()> {
        self.count(if let Node::File { size, .. } = node { size } else { 0 })?;
        if path.components().count() > MAX_DEPTH {
            return Err(io::Error::other(format!("it is over {MAX_DEPTH} folders deep")));
        }
        let Some(parent) = path.parent() else { return Ok(()) };
        self.make_dirs(parent)?;
        let place = self.place(path)?;
        let at = &place.path;
        let merges = matches!(node, Node::Directory { .. })
            && if_present(at.symlink_metadata())?.is_some_and(|there| there.is_dir());
        if !merges {
            self.remove(path)?;
        }
        match node {
            Node::Directory { mode } => {
                if !merges {
                    fs::create_dir(at)?;
                }
                fs::set_permissions(at, Permissions::from_mode(mode & 0o777 | 0o700))
            }
            Node::File { mode, size, contents } => {
                let mut file = File::create_new(at)?;
                // One byte more is asked for, so that a zip's checksum is reached.
                if io::copy(&mut contents.take(size + 1), &mut file)? != size {
                    return Err(io::Error::other("it does not have the size that it declares"));
                }
                file.set_permissions(Permissions::from_mode(mode & 0o777 | 0o600))
            }
            Node::Symlink(target) => symlink(target, at),
            Node::HardLink(target) => fs::hard_link(&self.place(&target)?.path, at),
            Node::Special => Ok(()),
        }
    }

    /// Adds a file that all may read.
    pub fn write(&mut self, path: &Path, mut contents: &[u8]) -> io::Result<()> {
        let size = contents.len() as u64;
        self.add(path, Node::File { mode: 0o644, size, contents: &mut contents })
    }

    pub fn make_dirs(&mut self, path: &Path) -> io::Result<()> {
        match (self.dir(path), path.parent()) {
            (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
                self.count(0)?;
                self.make_dirs(parent)?;
                let place = self.place(path)?;
                fs::create_dir(&place.path)?;
                fs::set_permissions(&place.path, Permissions::from_mode(0o755))
            }
            (found, _) => found.map(drop),
        }
    }

    /// Removes what is at `path`, if anything is.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        let removed =
            self.place(path).and_then(|place| match place.path.symlink_metadata()?.is_dir() {
                true => fs::remove_dir_all(&place.path),
                false => fs::remove_file(&place.path),
            });
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// The paths in a directory, each with whether it is a directory itself.
    pub fn list(&self, path: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        let dir = self.dir(path)?;
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((path.join(entry.file_name()), entry.file_type()?.is_dir()))
        };
        fs::read_dir(path_of(&dir))?.map(describe).collect()
    }

    fn count(&mut self, bytes: u64) -> io::Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        self.entries += 1;
        check_size(self.bytes, self.entries)
    }

    fn place(&self, path: &Path) -> io::Result<Place> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        let dir = self.dir(parent)?;
        Ok(Place { path: path_of(&dir).join(name), _dir: dir })
    }

    fn dir(&self, path: &Path) -> io::Result<File> {
        Ok(rooted::resolve(&self.root, &path.join("."))?.into())
    }
}
