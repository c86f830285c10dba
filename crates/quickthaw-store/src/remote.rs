//! A version whose files may not all be on this host yet.

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_prefetch::PageSet;
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::choice::VmmChoice;

use crate::error::{Error, Result};

/// Fills the directory of one version, and keeps it until this is dropped.
pub trait RemoteVersion: Debug + Send + Sync {
    fn dir(&self) -> PathBuf;

    /// Whether the directory is complete and sealed, like that of a local version.
    fn is_whole(&self) -> bool;

    /// Blocks until the directory is whole.
    fn complete(&self) -> Result<()>;

    /// Completes it in the background, if there is room.
    fn complete_later(self: Arc<Self>);

    /// Files for one guest that does not wait for that. `None` if this host cannot provide them.
    fn stream(self: Arc<Self>) -> Result<Option<Streamed>>;

    /// [`crate::Built::details`], as they were when the version was published.
    fn details(&self) -> &str;

    fn vmm_choice(&self) -> VmmChoice;
}

/// A read of these files blocks until its pages are fetched and verified.
#[derive(Debug)]
pub struct Streamed {
    /// The state may be read only after [`StreamGuard::await_state`].
    pub files: SnapshotFiles,
    pub drives: Vec<Arc<File>>,
    /// Of the memory file.
    pub nonzero: PageSet,
    pub guard: Box<dyn StreamGuard>,
}

/// Serves [`Streamed`] files until it is dropped.
pub trait StreamGuard: Debug + Send {
    /// If a read fails, the process `reader` is killed before it can see that.
    fn kill_on_failure(&self, reader: u32) -> io::Result<()>;

    fn await_state(&self) -> Result<()>;

    /// Why a read has failed, or is still waiting.
    fn failure(&self) -> Option<Error>;
}
