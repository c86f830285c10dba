//! SnapBPF's in-kernel prefetch, on hosts where `kernel/load` has pinned its program.

use std::ffi::CStr;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;

use quickthaw_sys::OrLog;

use crate::plan::{Method, Request};
use crate::sys::bpf::{self, PairMap};
use crate::{FileId, PageRange};

const PROGRAM: &CStr = c"/sys/fs/bpf/quickthaw/prefetch_v1";
const RANGES: &CStr = c"/sys/fs/bpf/quickthaw/ranges_v1";

#[derive(Debug)]
pub struct Prefetcher {
    program: OwnedFd,
    ranges: PairMap,
}

impl Prefetcher {
    pub fn open() -> io::Result<Self> {
        let open = || {
            Ok(Self { program: bpf::open_pinned(PROGRAM)?, ranges: PairMap::open_pinned(RANGES)? })
        };
        open().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::new(error.kind(), "the module is not loaded"),
            kind => io::Error::new(kind, format!("{PROGRAM:?} cannot be used: {error}")),
        })
    }

    /// Queues reads of `ranges` in their order, up to the first that the kernel refuses.
    pub fn prefetch(&self, file: &File, ranges: &[PageRange]) -> io::Result<()> {
        let ticket = RandomState::new().hash_one(());
        let positions: Vec<_> = (0..ranges.len() as u64).map(|index| [ticket, index]).collect();
        let ranges: Vec<_> = ranges.iter().map(|range| [range.start, range.len()]).collect();
        // The program runs even if only some ranges fit, because it is what removes them.
        let inserted = self.ranges.insert_all(&positions, &ranges);
        match bpf::run(&self.program, [ticket, file.as_raw_fd().cast_unsigned().into()])? {
            0 => inserted,
            error => Err(io::Error::from_raw_os_error(error)),
        }
    }
}

/// Gives one file's part of a plan to the kernel, once, when the first of it is found missing.
#[derive(Debug, Default)]
pub(crate) struct Handover(OnceLock<Option<FileId>>);

impl Handover {
    /// Whether the kernel has queued `request`, which is one of `plan` and refers to `file`.
    pub(crate) fn covers(&self, request: &Request, file: &File, plan: &[Request]) -> bool {
        let hand_over = || {
            let prefetcher = Prefetcher::open().or_log("prefetch from the kernel")?;
            let alike =
                |other: &&Request| (other.file, other.method) == (request.file, Method::InKernel);
            let ranges: Vec<_> = plan.iter().filter(alike).map(|request| request.pages).collect();
            prefetcher
                .prefetch(file, &ranges)
                .or_log("hand a plan to the kernel")
                .map(|()| request.file)
        };
        *self.0.get_or_init(hand_over) == Some(request.file)
    }
}
