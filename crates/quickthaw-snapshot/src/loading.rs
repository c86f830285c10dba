//! A running prefetch.

use quickthaw_prefetch::loader::Loader;
use quickthaw_restore::recipe::Recipe;

use crate::Result;

/// Pages on their way into the page cache. Dropping it stops the loading.
#[derive(Debug)]
#[must_use = "loading stops when this is dropped"]
pub struct Loading {
    loader: Option<Loader>,
    bytes: u64,
}

impl Loading {
    pub(crate) const NOTHING: Self = Self { loader: None, bytes: 0 };

    pub(crate) fn start(recipe: &mut Recipe) -> Result<Self> {
        recipe.warnings.iter().for_each(|warning| tracing::debug!("{warning}"));
        let bytes = recipe.load.as_ref().map_or(0, |load| load.plan.bytes());
        Ok(Self { loader: recipe.load.take().map(|load| load.start()).transpose()?, bytes })
    }

    /// How many bytes will be in the page cache at the end, counting those that already were.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Blocks until everything is loaded.
    pub fn wait(mut self) {
        if let Some(loader) = &mut self.loader {
            loader.wait();
            loader.progress().log();
        }
    }
}
