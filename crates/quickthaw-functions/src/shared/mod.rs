//! Where a store that many hosts share plugs in. `quickthaw-fleet` implements these traits.

mod arriving;
mod folder;

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_prefetch::PageSet;
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::process::Process;

pub use self::folder::{SealedFile, is_sealed, seal};
use crate::catalog::Listing;
use crate::describe::Details;
use crate::vmms::VmmChoice;
use crate::{Function, Name, Observer, Result, Store};

/// How a version is published.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// What a host of another kind may build its own snapshot on.
    pub vmm: VmmChoice,
    /// How many earlier versions stay published.
    pub keep: usize,
}

/// One number for the daemon's metrics.
#[derive(Clone, Copy, Debug)]
pub struct Measure {
    /// A counter's ends in `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}

/// [`Store`] documents the methods that it passes on.
pub trait Shared: Debug + Send + Sync {
    fn names(&self) -> Vec<Name>;

    fn catalog(&self, from: Option<&Name>, limit: usize) -> Result<Vec<Listing>>;

    fn versions(&self, name: &Name) -> Result<(u64, Vec<u64>)>;

    fn known_versions(&self, name: &Name) -> Option<(u64, Vec<u64>)>;

    fn version(&self, store: &Store, name: &Name, wanted: Option<u64>) -> Result<Function>;

    fn delete(&self, name: &Name) -> Result<()>;

    fn make_current(&self, name: &Name, version: u64) -> Result<()>;

    /// A version number that no other deploy gets.
    fn reserve(&self, name: &Name) -> Result<u64>;

    /// Takes the folder of `built` over, and returns the published version.
    fn publish(&self, built: Function, terms: Terms, observer: &dyn Observer) -> Result<Function>;

    fn measures(&self) -> Vec<Measure>;
}

/// Fills the folder of one version, and keeps it until this is dropped.
pub trait Supply: Debug + Send + Sync {
    fn folder(&self) -> PathBuf;

    /// Whether the folder is complete and sealed, like that of a local version.
    fn is_whole(&self) -> bool;

    /// Blocks until it is.
    fn complete(&self) -> Result<()>;

    /// Completes it in the background, if there is room.
    fn complete_later(self: Arc<Self>);

    /// Files for one guest that does not wait for that. `None` if this host cannot provide them.
    fn stream(self: Arc<Self>) -> Result<Option<Streamed>>;

    /// As they were when the version was published.
    fn details(&self) -> Result<Details>;

    fn vmm_choice(&self) -> VmmChoice;
}

/// A read of these files blocks until its pages are fetched and verified.
#[derive(Debug)]
pub struct Streamed {
    /// The state may be read only after [`Tether::await_state`].
    pub files: SnapshotFiles,
    pub drives: Vec<Arc<File>>,
    /// Of the memory file.
    pub nonzero: PageSet,
    pub tether: Box<dyn Tether>,
}

/// Serves a guest's [`Streamed`] files until it is dropped.
pub trait Tether: Debug + Send {
    /// If a read fails, `vmm` is killed before it can see that.
    fn guard(&self, vmm: &Process) -> io::Result<()>;

    fn await_state(&self) -> Result<()>;

    /// Why a read has failed, or is still waiting.
    fn trouble(&self) -> Option<String>;
}
