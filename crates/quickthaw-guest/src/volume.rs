//! A server's lasting disk.
//!
//! Programs often answer before their writes have reached the disk. Even SQLite does: by default it
//! does not sync the removal of its journal, which is what commits. So the agent calls
//! [`Volume::sync_changes`] before it passes any part of an answer on.

use std::fs::{self, DirBuilder, File, FileTimes, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, lchown, symlink};
use std::path::{Path, PathBuf};

use quickthaw_protocol::{UNFILLED_MODE, VOLUME_FILES, VOLUME_LABEL};
use rustix::fs::{Advice, fadvise, fstatvfs, syncfs};
use rustix::mount::{MountFlags, mount};

use crate::{boot, sys};

const MOUNT_POINT: &str = "/dev/.volume";

/// With less than this left, the volume counts as full.
const LOW_BYTES: u64 = 1 << 20;

pub struct Volume {
    device: PathBuf,
    root: File,
    /// `None` if the kernel cannot tell of changes. The volume is then synced for every answer.
    changes: Option<File>,
    /// Linux reports a failed write only once, and the data is gone all the same.
    failure: Option<String>,
}

impl Volume {
    pub fn mount() -> io::Result<Self> {
        let device = boot::drive(VOLUME_LABEL)?;
        let device = device.ok_or_else(|| io::Error::other("it holds no file system"))?;
        fs::create_dir(MOUNT_POINT)?;
        let options = c"errors=remount-ro,noinit_itable";
        mount(&device, MOUNT_POINT, "ext4", MountFlags::NOATIME, options)?;
        let root = File::open(MOUNT_POINT)?;
        let changes =
            reports_overlay_writes().then(|| sys::watch_file_system(&root).ok()).flatten();
        Ok(Self { device, root, changes, failure: None })
    }

    /// The host grows a volume by making its disk longer.
    pub fn fill_disk(&self) -> io::Result<()> {
        let bytes = File::open(&self.device)?.seek(SeekFrom::End(0))?;
        sys::grow_ext4(&self.root, bytes / fstatvfs(&self.root)?.f_bsize)
    }

    /// The directory that keeps the files of the guest's `path`. At its first use it gets the owner
    /// and the mode of `original`, and with `copies` also its files.
    pub fn directory(&self, path: &Path, original: &Path, copies: bool) -> io::Result<PathBuf> {
        let relative = path.strip_prefix("/").unwrap_or(path);
        let kept = Path::new(MOUNT_POINT).join(VOLUME_FILES).join(relative);
        let mut filled = Vec::new();
        fill(&kept, original, copies, &mut filled)?;
        if !filled.is_empty() {
            // A crash before this leaves the directories marked as unfilled, and they are filled again.
            syncfs(&self.root)?;
            filled.iter().try_for_each(|(dir, metadata)| copy_attributes(dir, metadata))?;
        }
        Ok(kept)
    }

    /// An empty directory on the volume, which overlayfs needs beside its upper one.
    pub fn work_directory(&self) -> io::Result<PathBuf> {
        let path = Path::new(MOUNT_POINT).join("work");
        fs::create_dir_all(&path).map(|()| path)
    }

    /// Makes durable all that has been written so far. Returns whether there was anything.
    pub fn sync_changes(&mut self) -> Result<bool, String> {
        let mut has_changed = self.changes.is_none();
        if let Some(changes) = &mut self.changes {
            while changes.read(&mut [0; 4096]).is_ok() {
                has_changed = true;
            }
        }
        if has_changed {
            self.sync();
        }
        self.failure.clone().map_or(Ok(has_changed), Err)
    }

    /// This also covers what was written through a mapping, of which no event tells.
    pub fn sync(&mut self) {
        if let Err(error) = syncfs(&self.root) {
            self.failure = Some(format!("cannot write to the volume: {error}"));
        }
    }

    /// The kernel keeps each block of the journal that it has written, and never reads one again.
    /// Without this, every snapshot would be larger than the last, up to the size of the journal.
    pub fn drop_cached_journal(&self) -> io::Result<()> {
        /// In the superblock: a copy of the journal's extent tree, a header and four entries.
        const JOURNAL_EXTENTS: u64 = 1024 + 0x10c;
        let device = File::open(&self.device)?;
        let mut tree = [[0; 12]; 5];
        device.read_exact_at(tree.as_flattened_mut(), JOURNAL_EXTENTS)?;
        let [[_, _, count, _, _, _, depth, ..], extents @ ..] = tree;
        let block_bytes = fstatvfs(&self.root)?.f_bsize;
        for [.., l0, l1, s4, s5, s0, s1, s2, s3] in
            extents.into_iter().take(count.into()).filter(|_| depth == 0)
        {
            let start = u64::from_le_bytes([s0, s1, s2, s3, s4, s5, 0, 0]) * block_bytes;
            let length = u64::from(u16::from_le_bytes([l0, l1])) * block_bytes;
            fadvise(&device, start, NonZeroU64::new(length), Advice::DontNeed)?;
        }
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        fstatvfs(&self.root)
            .is_ok_and(|it| it.f_bavail * it.f_bsize < LOW_BYTES || it.f_favail == 0)
    }

    /// Leaves the file system as clean as an unmount would, however many mounts it has.
    pub fn close(self) -> io::Result<()> {
        sys::freeze_file_system(&self.root)
    }
}

/// Before Linux 6.5, a write through overlayfs causes no event on the file system beneath it.
fn reports_overlay_writes() -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(6), Some(5))
}

/// Adds each directory that it has filled to `filled`, the inner ones first.
fn fill(
    dir: &Path,
    original: &Path,
    copies: bool,
    filled: &mut Vec<(PathBuf, Metadata)>,
) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(UNFILLED_MODE).create(dir)?;
    if dir.metadata()?.mode() & 0o1777 != UNFILLED_MODE {
        return Ok(());
    }
    for entry in fs::read_dir(original)?.filter(|_| copies) {
        let entry = entry?;
        let (source, target) = (entry.path(), dir.join(entry.file_name()));
        let metadata = entry.metadata()?;
        if metadata.is_dir() {
            fill(&target, &source, true, filled)?;
        } else if metadata.is_file() {
            io::copy(&mut File::open(source)?, &mut File::create(&target)?)?;
            copy_attributes(&target, &metadata)?;
        } else if metadata.is_symlink() && !target.is_symlink() {
            symlink(fs::read_link(source)?, target)?;
        }
    }
    filled.push((dir.to_owned(), original.metadata()?));
    Ok(())
}

fn copy_attributes(path: &Path, metadata: &Metadata) -> io::Result<()> {
    lchown(path, Some(metadata.uid()), Some(metadata.gid()))?;
    File::open(path)?.set_times(FileTimes::new().set_modified(metadata.modified()?))?;
    fs::set_permissions(path, metadata.permissions())
}
