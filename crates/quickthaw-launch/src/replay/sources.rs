//! Opens a profile's files as the loader reaches them, within the descriptor limit.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use quickthaw_prefetch::FileId;
use quickthaw_prefetch::loader::{Source, Sources};
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::{OrLog, raise_descriptor_limit};
use rustix::process::{Resource, getrlimit};

use crate::files::open_stored;

/// Files that stay open after use, because libraries are read in many pieces.
const RECENT: usize = 8;
/// Descriptors left for lookups, the recorder, and files that are being opened.
const RESERVED: usize = 40;
/// From this size on, a file may have huge folios, and asking what is cached pays.
const LARGE_BYTES: u64 = 2 << 20;

/// The loader never has more files open than this.
const MAX_OPEN: u16 = 1000;

/// Call it before starting threads. Once there are some, the kernel stalls all of them for an RCU
/// grace period each time that the descriptor table grows.
pub fn make_room_for_descriptors() {
    raise_descriptor_limit();
    rustix::io::fcntl_dupfd_cloexec(std::io::stdin(), MAX_OPEN.into())
        .or_log("grow the descriptor table");
}

#[derive(Debug)]
pub struct LazyFiles {
    paths: Vec<PathBuf>,
    recent: Mutex<VecDeque<(FileId, Arc<Source>)>>,
}

impl LazyFiles {
    pub fn new(profile: &Profile) -> Self {
        let paths = profile.files.iter().map(|record| record.name().to_owned()).collect();
        Self { paths, recent: Mutex::default() }
    }
}

impl Sources for LazyFiles {
    fn open(&self, number: FileId) -> Option<Arc<Source>> {
        if let Some((_, source)) = self.recent.lock().ok()?.iter().find(|(n, _)| *n == number) {
            return Some(source.clone());
        }
        let path = self.paths.get(number.index())?;
        let Some((file, size)) = open_stored(path) else {
            tracing::debug!(?path, "a recorded file is gone, unreadable or no regular file now");
            return None;
        };
        if size < LARGE_BYTES {
            return Some(Arc::new(Source::unchecked(file, size)));
        }
        let source = Arc::new(Source::new(file).or_log("map a recorded file")?);
        let mut recent = self.recent.lock().ok()?;
        recent.truncate(RECENT - 1);
        recent.push_front((number, source.clone()));
        Some(source)
    }

    fn max_held(&self) -> usize {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(MAX_OPEN.into());
        quickthaw_prefetch::to_usize(limit).saturating_sub(RESERVED + RECENT)
    }
}
