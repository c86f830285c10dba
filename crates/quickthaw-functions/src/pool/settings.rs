//! What the owner of a pool gives it.

use std::fmt::Debug;
use std::time::Duration;

use quickthaw_store::{Name, Version};

use crate::error::Error;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a guest stays warm after its last request.
    pub keep_alive: Duration,
    /// For all idle guests together. Each counts with all the memory that it could come to use.
    pub keep_alive_mib: u64,
    /// VMMs started ahead of need: one for each of the functions that were restored last.
    pub spares: usize,
    /// The least time between two refreshes of one profile. `None` turns them off.
    pub refresh: Option<Duration>,
}

/// Hears of the work that the pool does in the background.
pub trait Listener: Debug + Send + Sync {
    /// A guest has printed this after its answer to that request.
    fn printed(&self, version: &Version, request_id: &str, text: &str);
    /// The profile was recorded anew, and `bytes` of what an event touched were not in it.
    fn refreshed(&self, function: &Name, bytes: u64);
    /// This version has been asked for, for the first time, and should be deployed again.
    fn found_outdated(&self, version: &Version);
    fn failed(&self, function: &Name, doing: &str, error: &Error);
}
