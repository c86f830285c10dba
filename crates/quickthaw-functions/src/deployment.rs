//! What a deploy is asked for.

use std::path::PathBuf;

use crate::input::Event;
use crate::manifest::MAX_SAMPLES;
use crate::vmms::VmmChoice;
use crate::{Config, Error, Name, Result};

/// The earlier versions that a daemon, or a shared store, keeps.
pub const DEFAULT_KEEP: usize = 3;

#[derive(Clone, Debug)]
pub struct Deployment {
    pub name: Name,
    /// A function's folder, an OCI layout, or an archive of either or from `docker save`.
    pub folder: PathBuf,
    pub config: Config,
    pub samples: Vec<Event>,
    pub vmm: VmmChoice,
    pub kernel: Option<PathBuf>,
    /// How many earlier versions stay published.
    pub keep: usize,
}

impl Deployment {
    pub fn validate(&self) -> Result<()> {
        self.config.validate().map_err(Error::Invalid)?;
        match self.samples.len() {
            ..=MAX_SAMPLES => Ok(()),
            count => Err(Error::Invalid(format!(
                "there are {count} sample events, and the limit is {MAX_SAMPLES}"
            ))),
        }
    }
}
