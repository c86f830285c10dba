//! The FUSE file system with the files `disk` and `model`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyWrite, Request, WriteFlags,
};
use quickthaw_disks::Timer;
use quickthaw_disks::model::{Model, Queue};

use crate::contents::Contents;

const DISK: INodeNo = INodeNo(2);
const MODEL: INodeNo = INodeNo(3);
const VALID: Duration = Duration::from_secs(3600);
const NO_PANIC: &str = "no thread panics";

struct Server {
    bytes: u64,
    contents: Arc<RwLock<Contents>>,
    pace: Mutex<Pace>,
    timer: Timer,
}

#[derive(Default)]
struct Pace {
    /// With its lead. `None` while nothing is delayed.
    queue: Option<(Queue, Duration)>,
    /// For each model, how much earlier an answer leaves than it is due: the loop device, FUSE and
    /// the timer take that long themselves. The check finds it out.
    leads: HashMap<&'static str, Duration>,
}

impl Pace {
    /// Takes `off`, a model's name, or a name and its lead in nanoseconds.
    fn select(&mut self, text: &[u8]) -> Option<()> {
        let mut words = str::from_utf8(text).ok()?.split_whitespace();
        self.queue = match words.next()? {
            "off" => None,
            name => {
                let model = Model::named(name)?;
                let lead = self.leads.entry(model.name).or_default();
                if let Some(nanoseconds) = words.next() {
                    *lead = Duration::from_nanos(nanoseconds.parse().ok()?).min(model.latency);
                }
                Some((Queue::idle(model, Instant::now()), *lead))
            }
        };
        Some(())
    }
}

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let is_root = ino == INodeNo::ROOT;
        FileAttr {
            ino,
            size: if ino == DISK { self.bytes } else { 0 },
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if is_root { FileType::Directory } else { FileType::RegularFile },
            perm: if is_root { 0o700 } else { 0o600 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    /// Queues a request of `bytes`, and answers when the disk would have completed it.
    fn complete(&self, bytes: usize, answer: impl FnOnce() + Send + 'static) {
        let now = Instant::now();
        let mut pace = self.pace.lock().expect(NO_PANIC);
        match pace.queue.as_mut().map(|(queue, lead)| queue.push(now, bytes as u64) - *lead) {
            Some(due) if due > now => self.timer.at(due, answer),
            _ => answer(),
        }
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // The loop device's queue must be the only limit on the requests that are under way.
        let unsupported = || io::Error::from(io::ErrorKind::Unsupported);
        config.set_max_background(u16::MAX).map_err(|_| unsupported())?;
        let wanted = InitFlags::FUSE_ASYNC_DIO | InitFlags::FUSE_ATOMIC_O_TRUNC;
        config.add_capabilities(wanted).map_err(|_| unsupported())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str() {
            Some("disk") => reply.entry(&VALID, &self.attributes(DISK), Generation(0)),
            Some("model") => reply.entry(&VALID, &self.attributes(MODEL), Generation(0)),
            _ => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&VALID, &self.attributes(inode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(FileHandle(0), flags);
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
        if inode != DISK {
            return reply.data(&[]);
        }
        let contents = self.contents.clone();
        let range = contents.read().expect(NO_PANIC).clip(offset, length.into());
        self.complete(range.len(), move || {
            reply.data(contents.read().expect(NO_PANIC).read(range))
        });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let count = |length: usize| u32::try_from(length).expect("FUSE's lengths have 32 bits");
        if inode == MODEL {
            return match self.pace.lock().expect(NO_PANIC).select(bytes) {
                Some(()) => reply.written(count(bytes.len())),
                None => reply.error(Errno::EINVAL),
            };
        }
        let range = self.contents.read().expect(NO_PANIC).clip(offset, bytes.len() as u64);
        let length = range.len();
        self.contents.write().expect(NO_PANIC).write(range, bytes);
        self.complete(length, move || reply.written(count(length)));
    }

    /// A write is durable once it is answered, as on a volume with no cache of its own.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    /// The loop device calls this only to discard or to write zeros.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        let mut contents = self.contents.write().expect(NO_PANIC);
        let range = contents.clip(offset, length);
        match contents.discard(range) {
            Ok(()) => reply.ok(),
            Err(_) => reply.error(Errno::EIO),
        }
    }
}

pub fn serve(point: &str, bytes: usize) -> io::Result<()> {
    let server = Server {
        bytes: bytes as u64,
        contents: Arc::new(RwLock::new(Contents::new(bytes)?)),
        pace: Mutex::default(),
        timer: Timer::start()?,
    };
    fuser::mount(server, point, &fuser::Config::default())
}
