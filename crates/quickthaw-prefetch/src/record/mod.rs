//! Recorders: each watches files enter the page cache and reports the order.
//!
//! They see only pages that were not cached before, so evict the files first. They see exactly the
//! touched pages only if the process's readahead is off.

pub mod bpf;
pub mod mincore;
pub mod tracer;

use std::fs::File;
use std::io;

use quickthaw_sys::OrLog;

use crate::profile::Extent;

/// What a recorder saw. Extents refer to files by their position in the list that it was given.
#[derive(Debug, Default)]
pub struct Trace {
    pub touches: Vec<Extent>,
    /// Events that the recorder had no room for.
    pub lost: u64,
}

pub trait Recorder: std::fmt::Debug + Send {
    fn name(&self) -> &'static str;
    fn finish(self: Box<Self>) -> io::Result<Trace>;
}

/// Starts the most exact recorder that this process may use.
pub fn start_best(files: &[File]) -> io::Result<Box<dyn Recorder>> {
    match bpf::CacheFills::start(files).or_log("record with eBPF") {
        Some(recorder) => Ok(Box::new(recorder)),
        None => Ok(Box::new(mincore::Scanner::timed(files)?)),
    }
}
