//! SnapBPF's recorder: the kernel reports the offset of each folio that it adds for a watched file.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::tracer::{Collector, Tracer, words};
use super::{Recorder, Trace};
use crate::profile::Extent;
use crate::{FileId, PageRange, to_usize};

static PROGRAM: &[u8] = aya::include_bytes_aligned!("../../bpf/cache_fills.bpf.o");

#[derive(Debug)]
pub struct CacheFills(Collector<Fills>);

#[derive(Debug)]
struct Fills {
    started: Duration,
    /// The pages of each file. A large folio may reach past them.
    bounds: Vec<PageRange>,
    touches: Vec<Extent>,
}

impl CacheFills {
    pub const NAME: &'static str = "ebpf";

    pub fn start(files: &[File]) -> io::Result<Self> {
        let mut tracer = Tracer::attach(PROGRAM)?;
        let mut bounds = Vec::new();
        for (index, file) in (0u64..).zip(files) {
            let metadata = file.metadata()?;
            tracer.insert("watched", [metadata.ino() & 0xffff_ffff, metadata.len()], index)?;
            bounds.push(PageRange::covering(0, metadata.len()));
        }
        let fills = Fills { started: quickthaw_sys::monotonic_now(), bounds, touches: Vec::new() };
        tracer.collect(fills, Fills::add).map(Self)
    }
}

impl Fills {
    fn add(&mut self, event: &[u8]) {
        let Some([time_ns, file, first, count]) = words(event) else { return };
        let file = FileId::new(to_usize(file));
        let pages = PageRange::new(first, first + count).overlap(self.bounds[file]);
        let at = Duration::from_nanos(time_ns).saturating_sub(self.started);
        self.touches.push(Extent::touch(file, pages, at));
    }
}

impl Recorder for CacheFills {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn finish(self: Box<Self>) -> io::Result<Trace> {
        let (fills, lost) = self.0.finish()?;
        Ok(Trace { touches: fills.touches, lost })
    }
}
