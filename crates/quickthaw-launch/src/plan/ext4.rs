//! The blocks of ext4 file systems that a launch's lookups read: inodes and folders.
//!
//! FAST takes them from a trace of a cold launch. Here they are worked out, so any launch will do.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};

use crate::sys::fiemap;

const MAX_LINKS: u32 = 8;
/// Of a larger folder, a lookup reads too small a part.
const MAX_FOLDER_BYTES: u64 = 256 << 10;
/// Gaps of up to this many pages are read through.
const BRIDGE_PAGES: u64 = 8;
const MAX_REQUEST_PAGES: u64 = 64;

#[derive(Debug)]
pub struct Blocks {
    pub device: PathBuf,
    pub mount: PathBuf,
    pub file_system: u64,
    /// In order of first use.
    pub pages: Vec<PageRange>,
}

impl Blocks {
    /// One for each ext4 device that this user may read, which is usually none but for root.
    pub fn of(profile: &Profile) -> Vec<Self> {
        let mut walk = Walk::default();
        let lookups = profile.lookups.iter().map(|lookup| lookup.path());
        let paths = lookups.chain(profile.files.iter().map(|file| file.name()));
        paths.for_each(|path| _ = walk.resolve(path, MAX_LINKS));
        walk.systems.into_values().flatten().map(FileSystem::into_blocks).collect()
    }
}

#[derive(Default)]
struct Walk {
    /// Where each name that has been visited leads.
    visited: HashMap<PathBuf, Option<PathBuf>>,
    systems: HashMap<u64, Option<FileSystem>>,
}

impl Walk {
    /// Visits all that the kernel would, and returns the path without links.
    fn resolve(&mut self, path: &Path, links: u32) -> Option<PathBuf> {
        path.components().try_fold(PathBuf::new(), |folder, name| match name {
            Component::ParentDir => Some(folder.parent().unwrap_or(&folder).to_owned()),
            _ => {
                let path = folder.join(name);
                if !self.visited.contains_key(&path) {
                    let target = self.visit(&folder, &path, links);
                    self.visited.insert(path.clone(), target);
                }
                self.visited[&path].clone()
            }
        })
    }

    fn visit(&mut self, folder: &Path, path: &Path, links: u32) -> Option<PathBuf> {
        let status = path.symlink_metadata().ok()?;
        let system = self.systems.entry(status.dev());
        if let Some(system) = system.or_insert_with(|| FileSystem::open(path, status.dev())) {
            system.note(path, &status);
        }
        match status.is_symlink() {
            true => self.resolve(&folder.join(path.read_link().ok()?), links.checked_sub(1)?),
            false => Some(path.to_owned()),
        }
    }
}

struct FileSystem {
    device: File,
    blocks: Blocks,
    block_bytes: u64,
    inode_bytes: u64,
    inodes_per_group: u64,
    /// Where the groups' descriptors start, and the size of each.
    descriptors: (u64, u64),
}

impl FileSystem {
    fn open(mount: &Path, number: u64) -> Option<Self> {
        const SCATTERED_DESCRIPTORS: u64 = 0x10;
        const WIDE_DESCRIPTORS: u64 = 0x80;
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        let name = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let path = Path::new("/dev").join(name.file_name()?);
        path.metadata().ok().filter(|s| s.file_type().is_block_device() && s.rdev() == number)?;
        rustix::fs::statfs(mount).ok().filter(|system| system.f_type == libc::EXT4_SUPER_MAGIC)?;
        let device = File::open(&path).ok()?;
        let superblock = |offset: u64, length| number_at(&device, 1024 + offset, length);
        let features = superblock(0x60, 4).filter(|flags| flags & SCATTERED_DESCRIPTORS == 0)?;
        let block_bytes = 1024 << superblock(0x18, 4).filter(|&shift| shift <= 6)?;
        let descriptor_bytes =
            if features & WIDE_DESCRIPTORS == 0 { 32 } else { superblock(0xfe, 2)? };
        let file_system = rustix::fs::statvfs(mount).ok()?.f_fsid;
        Some(Self {
            blocks: Blocks { device: path, mount: mount.into(), file_system, pages: Vec::new() },
            block_bytes,
            inode_bytes: superblock(0x58, 2)?,
            inodes_per_group: superblock(0x28, 4).filter(|&count| count > 0)?,
            descriptors: ((superblock(0x14, 4)? + 1) * block_bytes, descriptor_bytes),
            device,
        })
    }

    fn note(&mut self, path: &Path, status: &fs::Metadata) {
        let inode = self.address_of(status.ino());
        self.blocks.pages.extend(inode.map(|address| PageRange::single(address / PAGE_SIZE)));
        if status.is_dir()
            && status.len() <= MAX_FOLDER_BYTES
            && let Ok(folder) =
                File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)
        {
            let extents = fiemap::extents(&folder, 0).into_iter();
            self.blocks
                .pages
                .extend(extents.map(|e| PageRange::covering(e.start, e.end - e.start)));
        }
    }

    fn address_of(&self, inode: u64) -> Option<u64> {
        let index = inode.checked_sub(1)?;
        let (first, size) = self.descriptors;
        let descriptor = first + index / self.inodes_per_group * size;
        let high = if size >= 64 { number_at(&self.device, descriptor + 0x28, 4)? } else { 0 };
        let table = high << 32 | number_at(&self.device, descriptor + 8, 4)?;
        let within = index % self.inodes_per_group * self.inode_bytes;
        table.checked_mul(self.block_bytes)?.checked_add(within)
    }

    fn into_blocks(self) -> Blocks {
        let used = &self.blocks.pages;
        let all = used.iter().copied().collect::<PageSet>().bridged(BRIDGE_PAGES);
        let mut pages: Vec<_> = all.iter().flat_map(|run| run.chunks(MAX_REQUEST_PAGES)).collect();
        pages.sort_by_cached_key(|run| used.iter().position(|used| !used.overlap(*run).is_empty()));
        Blocks { pages, ..self.blocks }
    }
}

fn number_at(device: &File, offset: u64, length: usize) -> Option<u64> {
    let mut bytes = [0; 8];
    device.read_exact_at(&mut bytes[..length], offset).ok()?;
    Some(u64::from_le_bytes(bytes))
}
