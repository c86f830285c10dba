//! Functions in an S3 bucket that many hosts share.
//!
//! [`Fleet`] is the [`quickthaw_store::Registry`] of such a bucket. Its heads name an index for each
//! version and class of host, and an index says which blobs hold which pages. The module `bucket` has
//! the heads and the protocols that change them. `quickthaw-pages` has the rest.
//!
//! The module `host` is one host's cache, all of which may be lost at any moment. Opening a version
//! makes a replica there, which fills the version's directory page by page. Until that is whole,
//! guests read it through FUSE views that fetch what is missing.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod bucket;
pub mod doctor;
mod error;
mod fleet;
mod host;
mod settings;
#[cfg(test)]
mod tests;

pub use quickthaw_pages::gc::Collected;

pub use self::error::{Error, Result};
pub use self::fleet::{Fleet, Statistics};
pub use self::settings::Settings;
