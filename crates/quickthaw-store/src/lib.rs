//! Where functions are kept. It knows no running guest.
//!
//! A [`Registry`] holds the published versions of each function. [`Local`] keeps them in a [`Home`]
//! that any number of processes share, and `quickthaw-fleet` keeps them in a bucket. Both change a
//! function by replacing its [`Head`], which alone decides what is current and what is kept.
//! The head also holds the function's [`Properties`], such as its aliases, and has a second copy.
//!
//! A deploy fills a [`Draft`], which nobody else sees. Sealing it gives a [`Version`]: a
//! [`Manifest`], and a directory of checked files that stays for as long as the value does.
//! [`Registry::publish`] makes that current in one step, and [`Registry::open`] gives it to others.
//! A version from a bucket has a [`RemoteVersion`] behind it, which fills the directory on demand.
//!
//! A server may also have a [`Volume`], which outlasts its versions and the function itself.
//!
//! What cannot be read is never taken for absent: the operation fails, and nothing is removed.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod catalog;
mod config;
mod draft;
mod entries;
mod error;
mod head;
mod head_files;
mod home;
mod lambda;
mod layers;
mod lease;
mod local;
pub mod manifest;
mod name;
mod properties;
mod registry;
mod remote;
pub mod transfer;
mod version;
mod volume;

pub use self::catalog::{Listed, Listing, Summary};
pub use self::config::{Config, InvalidConfig};
pub use self::draft::Draft;
pub use self::error::{Error, Result};
pub use self::head::{Builder, Edit, Head, Numbered, Published, Repaired};
pub use self::home::Home;
pub use self::lambda::{LambdaFields, Logging, Zip};
pub use self::layers::{Layer, Layers, Objects};
pub use self::local::Local;
pub use self::manifest::{Manifest, Origin};
pub use self::name::Name;
pub use self::properties::{
    Alias, Concurrency, Cors, EventSettings, Properties, Qualifier, Update, UrlSettings,
};
pub use self::registry::{Built, DEFAULT_KEEP, PublishOptions, Rebuild, Registry};
pub use self::remote::{RemoteVersion, StreamGuard, Streamed};
pub use self::version::Version;
pub use self::volume::{HeldVolume, Volume, VolumeSummary};
