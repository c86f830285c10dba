//! Zip and tar archives, which are untrusted.

mod compression;
mod pack;
mod rooted;
mod tree;

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Component, Path, PathBuf};

use tar::EntryType;

pub(crate) use self::compression::decompress;
pub use self::pack::pack;
pub(crate) use self::tree::{Node, Tree};
use crate::error::about;
use crate::source::MAX_BYTES;

/// The most that a tar entry's names and attributes may take, since they are read into memory.
const MAX_HEADER_BYTES: u64 = 1 << 20;

/// Reads only a zip's list of contents, which is enough to tell it from other bytes.
pub fn check_zip(zip: &[u8]) -> io::Result<()> {
    Ok(zip::ZipArchive::new(io::Cursor::new(zip)).map(drop)?)
}

/// Unpacks a zip, or a tar that may be compressed with gzip or zstd, into the new directory `target`.
pub(crate) fn unpack(archive: File, target: &Path) -> io::Result<()> {
    unpack_into(archive, &mut Tree::create(target)?)
}

/// Like [`unpack`], over what `tree` holds.
pub(crate) fn unpack_into(archive: File, tree: &mut Tree) -> io::Result<()> {
    let add = |path: &Path, node: Node<'_>| match node {
        Node::Symlink(link) if leads_out(path, &link) => {
            Err(io::Error::other("this link leads out of the archive"))
        }
        Node::Special => Err(io::Error::other("this is neither a file, a folder nor a link")),
        node => tree.add(path, node),
    };
    let mut archive = BufReader::new(archive);
    if archive.fill_buf()?.starts_with(b"PK") {
        return read_zip(archive, add);
    }
    let mut stream = decompress(archive)?;
    let mut start = Vec::new();
    stream.by_ref().take(512).read_to_end(&mut start)?;
    if start.get(257..262) != Some(b"ustar") {
        return Err(io::Error::other("this is not a folder, a zip archive or a tar archive"));
    }
    read_tar(start.chain(stream.by_ref()), confined, add)?;
    // The checksum of a compressed stream is at its very end.
    io::copy(&mut stream.take(MAX_HEADER_BYTES), &mut io::sink()).map(drop)
}

/// Gives each entry to `add`, under the name that `confine` makes of its own.
pub(crate) fn read_tar(
    source: impl Read,
    confine: fn(&Path) -> io::Result<PathBuf>,
    mut add: impl FnMut(&Path, Node<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let allowance = Cell::new(MAX_HEADER_BYTES);
    let mut archive = tar::Archive::new(Limited { source, allowance: &allowance });
    for entry in archive.entries()? {
        let mut entry = entry?;
        let name = entry.path()?.into_owned();
        let mode = entry.header().mode().unwrap_or(0o644);
        let link = entry.link_name()?.unwrap_or_default().into_owned();
        allowance.set(MAX_BYTES);
        let mut add_entry = || {
            let node = match entry.header().entry_type() {
                EntryType::XGlobalHeader => return Ok(()),
                EntryType::Directory => Node::Directory { mode },
                EntryType::Symlink => Node::Symlink(link.clone()),
                EntryType::Link => Node::HardLink(confine(&link)?),
                EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                    Node::File { mode, size: entry.size(), contents: &mut entry }
                }
                _ => Node::Special,
            };
            add(&confine(&name)?, node)
        };
        add_entry().map_err(|error| about(&name, error))?;
        allowance.set(MAX_HEADER_BYTES);
    }
    Ok(())
}

fn read_zip(
    source: BufReader<File>,
    mut add: impl FnMut(&Path, Node<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut archive = zip::ZipArchive::new(source)?;
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index)?;
        // Windows PowerShell writes backslashes.
        let name = PathBuf::from(entry.name().replace('\\', "/"));
        let mut add_entry = || {
            let mode = entry.unix_mode().unwrap_or(0o644);
            let node = if entry.is_dir() {
                Node::Directory { mode: 0o755 }
            } else if entry.is_symlink() {
                Node::Symlink(io::read_to_string(entry.by_ref().take(4096))?.into())
            } else {
                Node::File { mode, size: entry.size(), contents: &mut entry }
            };
            add(&confined(&name)?, node)
        };
        add_entry().map_err(|error| about(&name, error))?;
    }
    Ok(())
}

/// In a container image, an absolute name starts at the image's own root.
pub(crate) fn confined_to_image(name: &Path) -> io::Result<PathBuf> {
    confined(name.strip_prefix("/").unwrap_or(name))
}

pub(crate) fn confined(name: &Path) -> io::Result<PathBuf> {
    let part = |component| match component {
        Component::Normal(part) => Some(Ok(part)),
        Component::CurDir => None,
        _ => Some(Err(io::Error::other("a name in an archive must be relative, with no `..`"))),
    };
    name.components().filter_map(part).collect()
}

/// Judged by the text alone. A chain of links is caught when the directory is copied.
fn leads_out(name: &Path, link: &Path) -> bool {
    let step = |depth: usize, component| match component {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        _ => None,
    };
    link.components().try_fold(name.components().count().saturating_sub(1), step).is_none()
}

/// Fails once more is read than is allowed.
struct Limited<'a, R> {
    source: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| io::Error::other("an entry is oversized"))?);
        Ok(count)
    }
}
