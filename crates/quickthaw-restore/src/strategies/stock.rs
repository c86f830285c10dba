//! What an unaided VMM does, from a cold cache or a full one.

use super::definition::Definition;
use super::settings::Settings;
use crate::error::Result;
use crate::recipe::Recipe;
use crate::snapshot::Snapshot;

#[derive(Debug)]
pub struct Lazy;

impl Definition for Lazy {
    fn name(&self) -> &'static str {
        "lazy"
    }

    fn recipe(&self, _: &Snapshot, _: &Settings) -> Result<Recipe> {
        Ok(Recipe::default())
    }
}

#[derive(Debug)]
pub struct Cached;

impl Definition for Cached {
    fn name(&self) -> &'static str {
        "cached"
    }

    fn starts_cached(&self) -> bool {
        true
    }

    fn recipe(&self, _: &Snapshot, _: &Settings) -> Result<Recipe> {
        Ok(Recipe::default())
    }
}
