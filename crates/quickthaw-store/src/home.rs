//! The directory with all of one host's state.

use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Nothing is created in it until something is deployed.
#[derive(Clone, Debug)]
pub struct Home(Arc<Path>);

impl Home {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into().into())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The kernel and the base images, which functions share.
    pub fn image_cache(&self) -> PathBuf {
        self.0.join("cache")
    }

    /// Where running VMs may keep files.
    pub fn scratch(&self) -> PathBuf {
        self.0.join("run")
    }

    pub(crate) fn layers(&self) -> PathBuf {
        self.0.join("layers")
    }

    pub(crate) fn volumes(&self) -> PathBuf {
        self.0.join("volumes")
    }

    pub(crate) fn functions(&self) -> PathBuf {
        self.0.join("functions")
    }
}
