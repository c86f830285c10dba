//! The thread that answers one VM's faults.
//!
//! Faults, discards and a feed's pages all go through this one thread. That is what keeps a stale
//! page from being installed after the guest has discarded it. An installer's threads take a lock.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use quickthaw_prefetch::profile::Extent;
use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::{Lifeline, OrLog, join, pidfd};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::feed::{Feed, Next};
use super::install::{Installer, Target};
use super::sys::{Event, Userfaultfd};
use crate::layout::Region;

const RECHECK: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };

/// What a [`Pager`] serves.
#[derive(Debug)]
pub struct Paging {
    pub memory: Arc<File>,
    pub working_set: Option<Feed>,
    /// Whether to list the faults for [`Pager::recording_after`].
    pub record: bool,
}

/// A process's guest memory, registered with a userfaultfd.
#[derive(Debug)]
pub struct FaultSource {
    pub pid: u32,
    /// Set by a handshake, so that a VMM is killed, and not left frozen, if no pager can be started.
    pub(crate) lifeline: Option<Lifeline>,
    pub(crate) descriptor: Userfaultfd,
    pub regions: Vec<Region>,
    /// 4 KiB pages in each page of the guest's: 1, or 512 on hugetlbfs.
    pub granule: u64,
}

/// What a pager did.
#[derive(Debug, Default)]
pub struct Report {
    /// Faults that had to be read from the memory file.
    pub demand_faults: u64,
    /// What those brought in.
    pub demand_pages: u64,
    pub prefetched_pages: u64,
    pub discarded_pages: u64,
}

/// The VM ends when its pager does, since nobody would answer its faults any more.
#[derive(Debug)]
pub struct Pager {
    /// Closing this stops the thread.
    _stop: UnixStream,
    /// Nothing is sent on these two. They close when the feed has ended, and when the thread has.
    installing: mpsc::Receiver<()>,
    running: mpsc::Receiver<()>,
    /// When recording: the faults in order.
    touches: mpsc::Receiver<Extent>,
    thread: JoinHandle<io::Result<Report>>,
}

impl Pager {
    pub fn start(source: FaultSource, paging: Paging) -> io::Result<Self> {
        Self::start_with(source, paging, None)
    }

    pub fn start_with(
        mut source: FaultSource,
        paging: Paging,
        installer: Option<Installer>,
    ) -> io::Result<Self> {
        let exited = pidfd(source.pid)?;
        let lifeline = source.lifeline.take().map_or_else(|| Lifeline::to(source.pid), Ok)?;
        let (stop, stopped) = UnixStream::pair()?;
        let (done, installing) = mpsc::channel();
        let (alive, running) = mpsc::channel();
        let (touched, touches) = mpsc::channel();
        let feed = paging.working_set.map(|feed| (feed, done));
        let recording = paging.record.then(|| (Instant::now(), touched));
        let thread = std::thread::Builder::new().name("pager".into()).spawn(move || {
            let mut server = Server {
                page: AlignedBuffer::new(source.granule),
                source: &source,
                memory: paging.memory,
                installer: installer.as_ref(),
                recording,
                faults: VecDeque::new(),
                left_to_installer: Vec::new(),
                discarded: &RwLock::default(),
                report: Report::default(),
            };
            let result = server.run_beside_installer(feed, [exited, stopped.into()]);
            // Before the descriptor closes, after which missing pages would read as zeros.
            drop((lifeline, alive));
            tracing::debug!(pid = source.pid, ?result, ?server.report, "a pager has ended");
            match result {
                Err(error) if error.raw_os_error() != Some(libc::ESRCH) => Err(error),
                _ => Ok(server.report),
            }
        })?;
        Ok(Self { _stop: stop, installing, running, touches, thread })
    }

    /// Blocks until the whole working set is installed, or the pager has failed.
    pub(crate) fn wait_until_installed(&self) {
        _ = self.installing.recv();
    }

    /// Waits this long, or until the VMM exits, and ends the recording. Returns the faults so far.
    pub fn recording_after(&mut self, time: Duration) -> Vec<Extent> {
        _ = self.running.recv_timeout(time);
        std::mem::replace(&mut self.touches, mpsc::channel().1).try_iter().collect()
    }

    /// The faults since the last call, while the recording goes on.
    pub fn take_faults(&mut self) -> Vec<Extent> {
        self.touches.try_iter().collect()
    }

    /// Blocks until the VMM exits.
    pub fn wait(self) -> io::Result<Report> {
        join(self.thread)
    }
}

struct Server<'a> {
    source: &'a FaultSource,
    memory: Arc<File>,
    installer: Option<&'a Installer>,
    page: AlignedBuffer,
    recording: Option<(Instant, mpsc::Sender<Extent>)>,
    /// Read, and not yet answered.
    faults: VecDeque<u64>,
    /// Faults that an installer's copy will answer. They are looked at again in case that fails.
    left_to_installer: Vec<(u64, PageRange)>,
    discarded: &'a RwLock<PageSet>,
    report: Report,
}

impl<'a> Server<'a> {
    fn run_beside_installer(
        &mut self,
        feed: Option<(Feed, mpsc::Sender<()>)>,
        ends: [OwnedFd; 2],
    ) -> io::Result<()> {
        let Some(installer) = self.installer else { return self.run(feed, ends) };
        let target = self.target();
        let result = std::thread::scope(|scope| {
            for _ in 0..installer.threads() {
                let work = || installer.work(&target).or_log("install the working set");
                let thread = std::thread::Builder::new().name("installer".into());
                thread.spawn_scoped(scope, work).or_log("start an installer");
            }
            let result = self.run(feed, ends);
            installer.is_cancelled.store(true, Ordering::Relaxed);
            result
        });
        self.report.prefetched_pages += installer.installed_pages.load(Ordering::Relaxed);
        result
    }

    fn target(&self) -> Target<'a> {
        let FaultSource { descriptor, regions, granule, .. } = self.source;
        Target { descriptor, regions, granule: *granule, discarded: self.discarded }
    }

    /// Answers a fault with the window around it, if there is an installer and nothing is in its way.
    fn install_around(&self, address: u64, missed: PageRange) -> Option<PageRange> {
        let window = self.installer?.install_around(&self.target(), missed).ok()?;
        // The page may have been there already.
        self.source.descriptor.wake(address, missed.bytes()).ok().map(|()| window)
    }

    fn discarded(&self) -> RwLockReadGuard<'a, PageSet> {
        self.discarded.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(
        &mut self,
        mut feed: Option<(Feed, mpsc::Sender<()>)>,
        ends: [OwnedFd; 2],
    ) -> io::Result<()> {
        loop {
            self.answer_faults()?;
            if let Some((batches, _)) = &feed {
                match batches.next()? {
                    Next::Batch(batch) => {
                        for (pages, bytes) in batch.contents() {
                            self.prefetch(pages, bytes)?;
                        }
                        batches.recycle(batch);
                        continue;
                    }
                    Next::NotYet => {}
                    Next::End => {
                        let pages = self.report.prefetched_pages;
                        tracing::debug!(pid = self.source.pid, pages, "installed the working set");
                        feed = None;
                    }
                }
            }
            let work = [self.source.descriptor.as_fd()]
                .into_iter()
                .chain(feed.iter().map(|f| f.0.as_fd()));
            let all = ends.iter().map(AsFd::as_fd).chain(work);
            let mut polled: Vec<_> =
                all.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            let timeout = (!self.left_to_installer.is_empty()).then_some(&RECHECK);
            rustix::io::retry_on_intr(|| poll(&mut polled, timeout))?;
            if polled[..ends.len()].iter().any(|fd| !fd.revents().is_empty()) {
                return Ok(());
            }
        }
    }

    fn read_events(&mut self) -> io::Result<()> {
        // The VMM goes on with a discard as soon as that has been read.
        let mut discarded = self.discarded.write().unwrap_or_else(PoisonError::into_inner);
        for event in self.source.descriptor.events()? {
            match event {
                Event::Fault { address } => self.faults.push_back(address),
                Event::Removed { start, end } => {
                    for pages in
                        self.source.regions.iter().map(|region| region.pages_at(start, end))
                    {
                        self.report.discarded_pages += pages.len();
                        discarded.insert(pages);
                    }
                }
            }
        }
        Ok(())
    }

    fn answer_faults(&mut self) -> io::Result<()> {
        self.read_events()?;
        // Waking is enough: a page that is still missing faults again.
        for (address, _) in self
            .left_to_installer
            .extract_if(.., |(_, pages)| !self.installer.is_some_and(|it| it.hurry(pages.start)))
        {
            self.source.descriptor.wake(address, self.source.granule * PAGE_SIZE)?;
        }
        while let Some(&address) = self.faults.front() {
            let at = |region: &Region| {
                let pages = region.pages_at(address, address.saturating_add(PAGE_SIZE));
                (!pages.is_empty()).then_some((*region, pages.widened(self.source.granule)))
            };
            let (region, pages) = self.source.regions.iter().find_map(at).ok_or_else(|| {
                io::Error::other(format!("a fault at {address:#x} lies outside guest memory"))
            })?;
            if self.installer.is_some_and(|installer| installer.hurry(pages.start)) {
                self.left_to_installer.push((region.address_of(pages.start), pages));
                self.faults.pop_front();
                continue;
            }
            let discarded = self.discarded().contains(pages.start);
            let address = region.address_of(pages.start);
            if let Some(window) =
                (!discarded).then(|| self.install_around(address, pages)).flatten()
            {
                self.note_fault(window);
                self.faults.pop_front();
                continue;
            }
            if discarded {
                self.page.fill(0);
            } else {
                self.memory.read_exact_at(&mut self.page, pages.offset()).map_err(|error| {
                    io::Error::new(error.kind(), format!("cannot read the memory file: {error}"))
                })?;
            }
            match self.source.descriptor.copy(address, &self.page) {
                // A discard is pending. It may be of this very page, so start over.
                Err(Errno::AGAIN) => {
                    self.read_events()?;
                    continue;
                }
                Err(Errno::EXIST | Errno::NOENT) => {
                    self.source.descriptor.wake(address, pages.bytes())?
                }
                Err(error) => return Err(error.into()),
                Ok(_) if discarded => {}
                Ok(_) => self.note_fault(pages),
            }
            self.faults.pop_front();
        }
        Ok(())
    }

    fn note_fault(&mut self, pages: PageRange) {
        self.report.demand_faults += 1;
        self.report.demand_pages += pages.len();
        if let Some((started, touched)) = &self.recording {
            _ = touched.send(Extent::touch(FileId::FIRST, pages, started.elapsed()));
        }
    }

    /// Installs those of `pages` that are neither there already nor discarded.
    fn prefetch(&mut self, pages: PageRange, bytes: &[u8]) -> io::Result<()> {
        for region in &self.source.regions {
            let mut left = pages.overlap(region.pages);
            loop {
                let Some(next) = self.discarded().gaps(left).next() else { break };
                let from = to_usize(next.offset() - pages.offset());
                let contents = &bytes[from..from + to_usize(next.bytes())];
                match self.source.descriptor.copy(region.address_of(next.start), contents) {
                    Ok(copied) => {
                        self.report.prefetched_pages += copied / PAGE_SIZE;
                        left.start = next.start + copied / PAGE_SIZE;
                    }
                    Err(Errno::EXIST | Errno::NOENT) => {
                        left.start = next.start + self.source.granule
                    }
                    Err(Errno::AGAIN) => self.read_events()?,
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
