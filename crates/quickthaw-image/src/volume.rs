//! The disk of a volume, and the archives in which its data comes and goes.
//!
//! A **backup** is a tar with the disk itself as one sparse file, so it loses nothing. Any other tar
//! holds files, each under its path in the guest. A guest has written the disk, so it is untrusted.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};

use ext4_view::Ext4;
use quickthaw_protocol::{UNFILLED_MODE, VOLUME_FILES, VOLUME_LABEL};
use tar::{Archive, Builder, EntryType, Header};

use crate::archive::{self, Tree};
use crate::{Error, Result, ext4};

pub const MAX_MIB: u32 = 1 << 20;

const DISK_IN_BACKUP: &str = "quickthaw-volume.img";

/// Linux takes no longer path. A damaged directory may hold itself.
const MAX_PATH_BYTES: usize = 4096;

/// Writes the new file `disk`.
pub fn format(disk: &Path, bytes: u64) -> Result<()> {
    ext4::write_volume(disk, bytes, None)
}

pub fn write_backup(disk: &Path, output: impl Write) -> io::Result<()> {
    let mut archive = Builder::new(output);
    archive.sparse(true);
    archive.append_file(DISK_IN_BACKUP, &mut File::open(disk)?)?;
    archive.into_inner()?.flush()
}

/// Writes a tar of the disk's directories, files and links. It reads the journal too.
pub fn write_files(disk: &Path, output: impl Write) -> io::Result<()> {
    let files = Ext4::load_from_path(disk)?;
    let top = Path::new("/").join(VOLUME_FILES);
    let mut archive = Builder::new(output);
    let mut dirs = Vec::from_iter(files.exists(top.as_path())?.then(|| top.clone()));
    // Each name takes some bytes of the disk, unless directories are shared.
    let mut names_left = disk.metadata()?.len() / 12;
    while let Some(dir) = dirs.pop() {
        for entry in files.read_dir(dir.as_path())? {
            let entry = entry?;
            if entry.file_name() == "." || entry.file_name() == ".." {
                continue;
            }
            let path = PathBuf::from(entry.path());
            names_left = names_left.saturating_sub(1);
            if names_left == 0 || path.as_os_str().len() > MAX_PATH_BYTES {
                return Err(io::Error::other("the volume's directories have no end"));
            }
            let name = path.strip_prefix(&top).map_err(io::Error::other)?;
            let metadata = entry.metadata()?;
            let mode = u32::from(metadata.mode());
            let mut header = Header::new_gnu();
            header.set_mode(if mode == UNFILLED_MODE { 0o755 } else { mode });
            header.set_uid(metadata.uid().into());
            header.set_gid(metadata.gid().into());
            header.set_mtime(quickthaw_sys::unix_time().as_secs());
            header.set_size(0);
            if metadata.is_dir() {
                header.set_entry_type(EntryType::Directory);
                archive.append_data(&mut header, name, io::empty())?;
                dirs.push(path);
            } else if metadata.is_symlink() {
                header.set_entry_type(EntryType::Symlink);
                let target = PathBuf::from(files.read_link(&entry.path())?);
                archive.append_link(&mut header, name, target)?;
            } else if metadata.file_type().is_regular_file() {
                header.set_size(metadata.len());
                archive.append_data(&mut header, name, files.open(&entry.path())?)?;
            }
        }
    }
    archive.into_inner()?.flush()
}

/// Writes a tar with all that is in `dir`.
pub fn pack(dir: &Path, output: impl Write) -> io::Result<()> {
    let mut archive = Builder::new(output);
    archive.follow_symlinks(false);
    archive.append_dir_all(".", dir)?;
    archive.into_inner()?.flush()
}

/// Writes the new file `disk` from a backup, or from a tar whose files go below `target` in the guest.
/// For those the disk has `bytes`, and `scratch` is a new directory.
pub fn read(
    mut archive: File,
    target: &Path,
    bytes: u64,
    disk: &Path,
    scratch: &Path,
) -> Result<()> {
    if read_backup(&archive, disk).map_err(Error::Archive)? {
        return Ok(());
    }
    archive.rewind()?;
    unpack_files(archive, target, scratch).map_err(Error::Archive)?;
    ext4::write_volume(disk, bytes, Some(scratch))
}

pub(crate) fn unpack_files(archive: File, target: &Path, dir: &Path) -> io::Result<()> {
    let top = Path::new(VOLUME_FILES).join(archive::confined_to_image(target)?);
    Tree::create(dir)?.make_dirs(&top)?;
    // A link may lead anywhere in the guest. None leads out of a `Tree` on the host.
    let mut files = Tree::at(&dir.join(top))?;
    let mut tar = archive::decompress(BufReader::new(archive))?;
    archive::read_tar(&mut tar, archive::confined, |path, node| files.add(path, node))?;
    // A whole tar has two blocks of zeros at its end, of which one has been read.
    tar.read_exact(&mut [0; 512]).map_err(|_| io::Error::other("it is cut short"))
}

/// Returns `false` if `archive` is none.
pub(crate) fn read_backup(archive: &File, disk: &Path) -> io::Result<bool> {
    let mut archive = Archive::new(archive::decompress(BufReader::new(archive))?);
    let first = archive.entries()?.next().transpose();
    let first = first.map_err(|_| io::Error::other("this is no tar archive"))?;
    let Some(mut entry) = first.filter(|it| *it.path_bytes() == *DISK_IN_BACKUP.as_bytes()) else {
        return Ok(false);
    };
    let is_file = matches!(entry.header().entry_type(), EntryType::Regular | EntryType::GNUSparse);
    if !is_file || entry.size() > u64::from(MAX_MIB) << 20 {
        return Err(io::Error::other(format!("its disk is no file of at most {MAX_MIB} MiB")));
    }
    entry.set_mask(0o177);
    entry.unpack(disk)?;
    match Ext4::load_from_path(disk)?.label().to_str() {
        Ok(VOLUME_LABEL) => Ok(true),
        _ => Err(io::Error::other("its disk is not that of a volume")),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const BYTES: u64 = 64 << 20;

    fn imported(dir: &Path, name: &str, archive: &[u8], target: &str) -> Result<PathBuf> {
        let [file, disk, scratch] =
            ["tar", "img", "tree"].map(|end| dir.join(format!("{name}.{end}")));
        fs::write(&file, archive).unwrap();
        read(File::open(file).unwrap(), target.as_ref(), BYTES, &disk, &scratch).map(|()| disk)
    }

    #[test]
    fn files_come_in_and_out_and_a_backup_is_the_disk_without_its_holes() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path();
        fs::create_dir_all(dir.join("in/.git")).unwrap();
        fs::write(dir.join("in/.git/ü"), vec![7; 5000]).unwrap();
        std::os::unix::fs::symlink("/etc/hosts", dir.join("in/link")).unwrap();
        let (mut packed, mut backup, mut files) = (Vec::new(), Vec::new(), Vec::new());
        pack(&dir.join("in"), &mut packed).unwrap();

        let first = imported(dir, "first", &packed, "/data").unwrap();
        write_backup(&first, &mut backup).unwrap();
        let second = imported(dir, "second", &backup, "/").unwrap();
        assert!(fs::read(first).unwrap() == fs::read(&second).unwrap());
        assert!((backup.len() as u64) < BYTES / 4);

        write_files(&second, &mut files).unwrap();
        Archive::new(&files[..]).unpack(dir.join("out")).unwrap();
        assert_eq!(fs::read(dir.join("out/data/.git/ü")).unwrap(), vec![7; 5000]);
        assert_eq!(fs::read_link(dir.join("out/data/link")).unwrap(), Path::new("/etc/hosts"));

        let cut = [&backup[..backup.len() / 2], &packed[..packed.len() - 1024], b"", b"text"];
        for (number, archive) in cut.into_iter().enumerate() {
            let refused = imported(dir, &format!("cut{number}"), archive, "/");
            assert!(matches!(refused, Err(Error::Archive(_))), "{number}: {refused:?}");
        }
    }
}
