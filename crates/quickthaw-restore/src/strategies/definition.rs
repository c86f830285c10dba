//! What a strategy has to provide.

use quickthaw_prefetch::profile::Profile;

use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::recipe::Recipe;
use crate::record::Recording;
use crate::snapshot::Snapshot;

/// One strategy, whatever its settings. [`crate::Strategy`] documents these methods.
pub trait Definition: std::fmt::Debug + Sync {
    fn name(&self) -> &'static str;

    fn settings(&self) -> Vec<Setting> {
        Vec::new()
    }

    fn own_recording(&self, _: &Settings) -> Option<Recording> {
        None
    }

    fn check_host(&self) -> quickthaw_vm::Result<()> {
        Ok(())
    }

    fn starts_cached(&self) -> bool {
        false
    }

    fn prepare(&self, _: &Snapshot, _: &Settings) -> Result<()> {
        Ok(())
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe>;

    fn recipe_from(&self, snapshot: &Snapshot, _: &Profile, settings: &Settings) -> Result<Recipe> {
        self.recipe(snapshot, settings)
    }
}
