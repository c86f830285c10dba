//! The FUSE file system behind the views. It is in no mount table, so a crash leaves nothing.
//!
//! This process must never wait for an answer from it. If it were killed just then, the waiting
//! thread could not die, and would keep the connection open that it waits on. So a child process
//! looks each file up first, and from then on the kernel has nothing to ask but reads.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, KernelConfig,
    LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, Request,
};
use quickthaw_prefetch::{FileId, PageRange};
use quickthaw_sys::{Hint, Hinted, OrLog, explain, lock, path_of};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{UnmountFlags, unmount};
use rustix::thread::{CapabilitySet, capability_is_in_bounding_set, no_new_privs};

use super::reader::Reader;

const FOREVER: Duration = Duration::from_secs(1 << 31);
const THREADS: usize = 4;
const QUEUED_READS: u16 = 128;

/// Since Ubuntu 25.04, AppArmor lets `fusermount3` mount only in a few directories, such as this.
const PERMITTED_DIR: &str = "/tmp";

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("cannot open /dev/fuse")]
    Device(#[source] io::Error),
    #[error("nothing that this process starts may mount a file system")]
    NoCapability(#[source] io::Error),
    #[error("fusermount3 may not gain the privilege to mount")]
    NoNewPrivileges(#[source] io::Error),
    #[error("fusermount3 is not installed")]
    NoHelper,
    #[error("the mount was refused")]
    Refused(#[source] io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl MountError {
    /// Finds out why a mount failed. `fusermount3` says much the same for every cause.
    fn diagnose(cause: io::Error) -> Self {
        if capability_is_in_bounding_set(CapabilitySet::SYS_ADMIN) == Ok(false) {
            Self::NoCapability(cause)
        } else if no_new_privs() == Ok(true) && !rustix::process::geteuid().is_root() {
            Self::NoNewPrivileges(cause)
        } else if cause.kind() == io::ErrorKind::NotFound {
            Self::NoHelper
        } else {
            Self::Refused(cause)
        }
    }
}

impl Hinted for MountError {
    fn hint(&self) -> Option<Hint> {
        Some(Hint::new(match self {
            Self::Device(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                "sudo chmod 666 /dev/fuse, as distributions have it; in a container, allow that device"
            }
            Self::Device(_) => "sudo modprobe fuse; in a container, add the device /dev/fuse",
            Self::NoCapability(_) => "give the container or the service CAP_SYS_ADMIN",
            Self::NoNewPrivileges(_) => {
                "run without NoNewPrivileges; for the systemd unit, override it with DynamicUser=no"
            }
            Self::NoHelper => "sudo apt-get install fuse3",
            Self::Refused(_) => {
                "`sudo dmesg` shows what AppArmor or SELinux denied; AppArmor takes further rules \
                 in /etc/apparmor.d/local/fusermount3"
            }
            Self::Io(_) => return None,
        }))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub reader: Arc<Reader>,
    pub file: FileId,
}

/// By inode, which is also the file's name.
type Table = Arc<Mutex<HashMap<u64, Node>>>;

#[derive(Debug)]
pub struct Mount {
    root: OwnedFd,
    table: Table,
    next_inode: AtomicU64,
}

/// Files that can be read until this is dropped.
#[derive(Debug)]
pub(super) struct Nodes {
    table: Table,
    inodes: Vec<u64>,
}

impl Drop for Nodes {
    fn drop(&mut self) {
        for inode in &self.inodes {
            let node = lock(&self.table).remove(inode);
            // Outside the lock: it may hold the last reference to a replica.
            drop(node);
        }
    }
}

fn run(command: &mut Command) -> io::Result<()> {
    let output = command.stdout(Stdio::null()).stderr(Stdio::piped()).output()?;
    let complaint = || io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned());
    output.status.success().then_some(()).ok_or_else(complaint)
}

impl Mount {
    /// Mounts the file system in `scratch` for a moment, or failing that in [`PERMITTED_DIR`]. It is
    /// served until the last of its files is closed.
    pub fn new(scratch: &Path) -> Result<Self, MountError> {
        File::options().read(true).write(true).open("/dev/fuse").map_err(MountError::Device)?;
        match Self::mount_in(scratch) {
            Err(MountError::Refused(cause)) => {
                tracing::debug!(%cause, ?scratch, "cannot mount FUSE; trying {PERMITTED_DIR}");
                Self::mount_in(Path::new(PERMITTED_DIR)).map_err(|second| {
                    tracing::debug!(cause = explain(&second), "cannot mount FUSE there either");
                    MountError::Refused(cause)
                })
            }
            result => result,
        }
    }

    fn mount_in(dir: &Path) -> Result<Self, MountError> {
        let point = tempfile::tempdir_in(dir)?;
        let table = Table::default();
        let mut config = fuser::Config::default();
        // AppArmor also limits the flags. FUSE keeps no access times even without `noatime`.
        config.mount_options = vec![MountOption::FSName("quickthaw".into())];
        config.n_threads = Some(THREADS);
        let session = fuser::Session::new(Server(table.clone()), point.path(), &config)
            .map_err(MountError::diagnose)?;
        std::thread::Builder::new().name("fuse".into()).spawn(move || session.run())?;
        let root = rustix::fs::open(point.path(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        unmount(point.path(), UnmountFlags::DETACH)
            .or_else(|_| run(Command::new("fusermount3").args(["-uz", "--"]).arg(point.path())))?;
        let root = root.map_err(io::Error::from)?;
        Ok(Self { root, table, next_inode: (INodeNo::ROOT.0 + 1).into() })
    }

    pub(super) fn open(&self, nodes: impl Iterator<Item = Node>) -> io::Result<(Nodes, Vec<File>)> {
        let insert = |node| {
            let inode = self.next_inode.fetch_add(1, Ordering::Relaxed);
            lock(&self.table).insert(inode, node);
            inode
        };
        let nodes = Nodes { table: self.table.clone(), inodes: nodes.map(insert).collect() };
        let names = nodes.inodes.iter().map(u64::to_string);
        let paths = names.clone().map(|name| format!("/proc/self/fd/0/{name}"));
        run(Command::new("head").arg("-c0").args(paths).stdin(self.root.try_clone()?))?;
        let files = names.map(|name| File::open(path_of(&self.root).join(name)));
        let files = files.collect::<io::Result<_>>()?;
        Ok((nodes, files))
    }
}

/// A read that has not been answered. However it comes to nothing, its guest is ended first.
struct Unanswered {
    node: Node,
    reply: Option<ReplyData>,
}

impl Unanswered {
    fn answer(mut self, offset: u64, length: u64) {
        match self.node.reader.read(self.node.file, offset, length) {
            Ok(bytes) => self.reply.take().into_iter().for_each(|reply| reply.data(&bytes)),
            Err(error) => self.node.reader.fail(error),
        }
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            self.node
                .reader
                .fail(io::Error::other("a read from the snapshot went unanswered").into());
            reply.error(Errno::EIO);
        }
    }
}

struct Server(Table);

impl Server {
    fn node(&self, inode: INodeNo) -> Option<Node> {
        lock(&self.0).get(&inode.0).cloned()
    }

    fn attributes(&self, ino: INodeNo) -> Option<FileAttr> {
        let (kind, perm, size) = match self.node(ino) {
            // QEMU opens guest memory for writing, though it maps it privately.
            Some(node) => {
                (FileType::RegularFile, 0o600, node.reader.pages.index.files[node.file].size)
            }
            None if ino == INodeNo::ROOT => (FileType::Directory, 0o700, 0),
            None => return None,
        };
        Some(FileAttr {
            ino,
            kind,
            perm,
            size,
            blocks: size.div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            nlink: 1,
            uid: rustix::process::getuid().as_raw(),
            gid: rustix::process::getgid().as_raw(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Less than a page: the kernel asks only for what is touched, or is advised.
        config.set_max_readahead(1).or_log("turn FUSE's readahead off");
        config.set_max_background(QUEUED_READS).or_log("lengthen FUSE's queue");
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| self.attributes(INodeNo(name.parse().ok()?))) {
            Some(attributes) => reply.entry(&FOREVER, &attributes, Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.attributes(inode) {
            Some(attributes) => reply.attr(&FOREVER, &attributes),
            None => reply.error(Errno::ENOENT),
        }
    }

    /// After this answer, the kernel opens files without asking, and keeps their cached pages.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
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
        let Some(node) = self.node(inode) else { return reply.error(Errno::EIO) };
        let length = u64::from(length);
        let pages = PageRange::covering(offset, length);
        let is_present = node.reader.pages.first_missing(node.file, pages).is_none();
        let read = Unanswered { node, reply: Some(reply) };
        if is_present {
            return read.answer(offset, length);
        }
        // A wait for the store must not hold up other reads.
        std::thread::Builder::new()
            .name("miss".into())
            .spawn(move || read.answer(offset, length))
            .or_log("start a thread for a read");
    }
}
