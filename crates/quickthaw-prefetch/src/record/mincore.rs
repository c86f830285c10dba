//! Recording by scanning the page cache again and again. It needs no privilege.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use quickthaw_sys::{OrLog, Ticker, procfs};

use super::{Recorder, Trace};
use crate::cache::Residency;
use crate::profile::Extent;
use crate::{FileId, PageSet};

const PERIOD: Duration = Duration::from_micros(500);

/// Pages found by one scan share a time, and are listed by address.
#[derive(Debug)]
pub struct Scanner(Ticker<Scans>);

impl Scanner {
    pub const NAME: &'static str = "mincore";

    /// Scans as often as it can.
    pub fn timed(files: &[File]) -> io::Result<Self> {
        Self::start(files, || true)
    }

    /// FaaSnap's working-set groups: scans each time that `pid` has grown by `group` pages.
    pub fn grouped(files: &[File], pid: u32, group: u64) -> io::Result<Self> {
        let mut scanned_at = procfs::resident_pages(pid).unwrap_or(0);
        Self::start(files, move || {
            let resident = procfs::resident_pages(pid).unwrap_or(0);
            let grown = resident >= scanned_at + group;
            if grown {
                scanned_at = resident;
            }
            grown
        })
    }

    fn start(files: &[File], mut due: impl FnMut() -> bool + Send + 'static) -> io::Result<Self> {
        let watch = |file| {
            let residency = Residency::of(file)?;
            Ok((residency.all()?, residency))
        };
        let files = files.iter().map(watch).collect::<io::Result<_>>()?;
        let scans = Scans { files, started: Instant::now(), touches: Vec::new() };
        let tick = move |scans: &mut Scans| {
            (!due() || scans.scan().or_log("scan the page cache").is_some()).then_some(PERIOD)
        };
        Ticker::start("mincore", scans, tick).map(Self)
    }
}

impl Recorder for Scanner {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn finish(self: Box<Self>) -> io::Result<Trace> {
        let mut scans = self.0.finish();
        scans.scan()?;
        Ok(Trace { touches: scans.touches, lost: 0 })
    }
}

#[derive(Debug)]
struct Scans {
    files: Vec<(PageSet, Residency)>,
    started: Instant,
    touches: Vec<Extent>,
}

impl Scans {
    fn scan(&mut self) -> io::Result<()> {
        let at = self.started.elapsed();
        for (file, (known, residency)) in FileId::enumerate(&mut self.files) {
            let new = residency.all()?.difference(known);
            self.touches.extend(new.iter().map(|pages| Extent::touch(file, pages, at)));
            *known = known.union(&new);
        }
        Ok(())
    }
}
