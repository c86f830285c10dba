//! A running prefetch.

use quickthaw_restore::Helpers;
use quickthaw_restore::recipe::Recipe;

use crate::Result;
use crate::error::other;

/// Pages on their way into the page cache. Dropping it stops the loading.
#[derive(Debug)]
#[must_use = "loading stops when this is dropped"]
pub struct Loading {
    pub(crate) helpers: Helpers,
    bytes: u64,
}

impl Loading {
    pub(crate) fn start(recipe: &mut Recipe) -> Result<Self> {
        recipe.warnings.iter().for_each(|warning| tracing::debug!("{warning}"));
        let bytes = recipe.load.as_ref().map_or(0, |load| load.plan.bytes());
        Ok(Self { helpers: Helpers::start(recipe).map_err(other)?, bytes })
    }

    /// How many bytes will be in the page cache at the end, counting those that already were.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Blocks until everything is loaded.
    pub fn wait(mut self) {
        self.helpers.wait();
        self.helpers.loader.iter().for_each(|loader| loader.progress().log());
    }
}
