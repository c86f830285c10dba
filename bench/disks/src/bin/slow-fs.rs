//! `slow-fs FOLDER MOUNT_POINT` shows a folder read-only, as a network file system or a lazily pulled
//! image would: each answer takes 1 ms, any number are under way at once, and the kernel may cache
//! them all. It needs root, and ends when it is unmounted.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEntry, ReplyOpen, ReplyStatfs, Request, SessionACL,
};
use quickthaw_disks::Timer;

const DELAY: Duration = Duration::from_millis(1);
const VALID: Duration = Duration::from_secs(3600);

struct SlowFs {
    /// By the folder's own inode numbers.
    paths: Mutex<HashMap<INodeNo, PathBuf>>,
    timer: Timer,
}

impl SlowFs {
    fn path(&self, inode: INodeNo) -> PathBuf {
        self.paths.lock().expect("no thread panics")[&inode].clone()
    }

    fn later(&self, answer: impl FnOnce() + Send + 'static) {
        self.timer.at(Instant::now() + DELAY, answer);
    }
}

fn attributes(ino: INodeNo, status: &Metadata) -> FileAttr {
    let time = status.modified().unwrap_or(UNIX_EPOCH);
    FileAttr {
        ino,
        size: status.len(),
        blocks: status.blocks(),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::from_std(status.file_type()).unwrap_or(FileType::RegularFile),
        perm: (status.mode() & 0o7777) as u16,
        nlink: 1,
        uid: status.uid(),
        gid: status.gid(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Filesystem for SlowFs {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        config.add_capabilities(wanted).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let path = self.path(parent).join(name);
        // Inode 0 says that there is no such name, in a way that the kernel remembers.
        let found =
            path.symlink_metadata().map(|status| attributes(INodeNo(status.ino()), &status));
        match found.or_else(|_| fs::metadata("/").map(|any| attributes(INodeNo(0), &any))) {
            Ok(found) => {
                self.paths.lock().expect("no thread panics").insert(found.ino, path);
                self.later(move || reply.entry(&VALID, &found, Generation(0)));
            }
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.path(inode).symlink_metadata() {
            Ok(status) => self.later(move || reply.attr(&VALID, &attributes(inode, &status))),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.path(inode).read_link() {
            Ok(target) => self.later(move || reply.data(target.as_os_str().as_bytes())),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.later(|| reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        self.later(move || reply.opened(FileHandle(0), flags));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; length as usize];
        match File::open(self.path(inode)).and_then(|file| file.read_at(&mut bytes, offset)) {
            Ok(length) => self.later(move || reply.data(&bytes[..length])),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let Ok(entries) = self.path(inode).read_dir() else { return reply.error(Errno::EIO) };
        for (entry, next) in entries.flatten().zip(1..).filter(|(_, next)| *next > offset) {
            let kind = entry.file_type().ok().and_then(FileType::from_std);
            let kind = kind.unwrap_or(FileType::RegularFile);
            if reply.add(INodeNo(entry.ino()), next, kind, entry.file_name()) {
                break;
            }
        }
        self.later(|| reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.later(|| reply.statfs(0, 0, 0, 0, 0, 4096, 255, 4096));
    }
}

fn main() -> io::Result<()> {
    let [_, folder, point] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: slow-fs FOLDER MOUNT_POINT"));
    };
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::DefaultPermissions];
    config.acl = SessionACL::All;
    let paths = Mutex::new(HashMap::from([(INodeNo::ROOT, folder.into())]));
    fuser::mount(SlowFs { paths, timer: Timer::start()? }, point, &config)
}
