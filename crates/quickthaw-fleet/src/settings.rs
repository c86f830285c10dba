//! The environment variables of a fleet. Their names are public.

use std::time::Duration;

use quickthaw_bucket::settings::{Location, cache_limit, is_on_demand, number};

use crate::error::Result;

#[derive(Clone, Debug)]
pub struct Settings {
    pub(crate) location: Location,
    pub(crate) cache_bytes: u64,
    /// How old this host's view of a function's versions may be.
    pub(crate) staleness: Duration,
    /// Guests start before their version is complete.
    pub(crate) on_demand: bool,
}

impl Settings {
    /// `None` unless `QUICKTHAW_STORE` is set.
    pub fn from_environment() -> Result<Option<Self>> {
        let Some(location) = Location::from_environment()? else { return Ok(None) };
        Ok(Some(Self {
            location,
            cache_bytes: cache_limit()?,
            staleness: Duration::from_secs(number("QUICKTHAW_STALENESS", 2, 0..=3600)?),
            on_demand: is_on_demand()?,
        }))
    }
}
