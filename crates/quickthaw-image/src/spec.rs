//! What a build takes, and what it gives.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use quickthaw_protocol::Writable;
use serde::{Deserialize, Serialize};

use crate::Runtime;

pub const KERNEL: &str = "vmlinux";
pub const INITRAMFS: &str = "initramfs";
pub const ROOT_IMAGE: &str = "root.img";
pub const TASK_IMAGE: &str = "task.img";

pub const DEFAULT_HANDLER: &str = "app.handler";

/// Lambda's limit.
pub const MAX_LAYERS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Spec<'a> {
    /// A function's directory, an OCI layout, or an archive of either or from `docker save`.
    pub source: &'a Path,
    /// A directory that is left out if it lies within the source.
    pub excluded: &'a Path,
    /// These two are told from a directory's files if they are not given. A container image has no
    /// runtime, and its `CMD` for a handler.
    pub runtime: Option<Runtime>,
    pub handler: Option<&'a str>,
    /// The function is an HTTP server.
    pub is_server: bool,
    /// What starts the server, for a shell. Without it, its files tell.
    pub command: Option<&'a str>,
    /// Where the server may write, as the user has named it.
    pub scratch: &'a [String],
    pub volumes: &'a [String],
    /// The user has set `PYTHONPATH`, so a handler's module may lie anywhere.
    pub has_python_path: bool,
    /// Directories or archives, which are laid over each other in `/opt`.
    pub layers: &'a [PathBuf],
    pub memory_mib: u32,
    /// Debian packages, besides those of the base image.
    pub packages: &'a [String],
    /// In place of Debian's.
    pub kernel: Option<&'a Path>,
}

impl<'a> Spec<'a> {
    /// A handler of which nothing is said.
    pub fn of(source: &'a Path) -> Self {
        Self {
            source,
            excluded: Path::new(""),
            runtime: None,
            handler: None,
            is_server: false,
            command: None,
            scratch: &[],
            volumes: &[],
            has_python_path: false,
            layers: &[],
            memory_mib: 128,
            packages: &[],
            kernel: None,
        }
    }
}

#[derive(Debug)]
pub struct Images {
    pub entry: Entry,
    /// File names, in the order in which the guest gets them.
    pub drives: Vec<String>,
    /// What was given or chosen for a directory.
    pub runtime: Option<Runtime>,
    pub handler: Option<String>,
    /// What is likely to make the function fail, each with the way out.
    pub warnings: Vec<String>,
}

/// How the function's process is started in the guest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub command: Vec<String>,
    pub working_directory: String,
    /// Defaults, under the user's own variables.
    pub environment: BTreeMap<String, String>,
    /// `None` for a handler, and for a server of an earlier release, which can write anywhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writable: Option<Writable>,
}
