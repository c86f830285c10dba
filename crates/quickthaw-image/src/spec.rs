//! What a build takes, and what it gives.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub const KERNEL: &str = "vmlinux";
pub const INITRAMFS: &str = "initramfs";
pub const ROOT_IMAGE: &str = "root.img";
pub const TASK_IMAGE: &str = "task.img";

pub const DEFAULT_HANDLER: &str = "app.handler";

#[derive(Clone, Copy, Debug)]
pub struct Spec<'a> {
    /// A function's directory, an OCI layout, or an archive of either or from `docker save`.
    pub source: &'a Path,
    /// A directory that is left out if it lies within the source.
    pub excluded: &'a Path,
    /// Without one, a directory has the default handler, and a container image its `CMD`.
    pub handler: Option<&'a str>,
    /// Debian packages, besides those of the base image.
    pub packages: &'a [String],
    /// In place of Debian's.
    pub kernel: Option<&'a Path>,
}

impl Spec<'_> {
    pub(crate) fn handler(&self) -> &str {
        self.handler.unwrap_or(DEFAULT_HANDLER)
    }
}

#[derive(Debug)]
pub struct Images {
    pub entry: Entry,
    /// File names, in the order in which the guest gets them.
    pub drives: Vec<String>,
}

/// How the function's process is started in the guest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub command: Vec<String>,
    pub working_directory: String,
    /// Defaults, under the user's own variables.
    pub environment: BTreeMap<String, String>,
}
