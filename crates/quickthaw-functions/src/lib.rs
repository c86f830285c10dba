//! Functions: building their images, storing their snapshots, and invoking them.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod bench;
pub mod catalog;
mod config;
pub mod deploy;
mod deployment;
pub mod describe;
pub mod doctor;
mod error;
mod function;
mod guest;
pub mod input;
mod instance;
pub mod invoke;
pub mod json;
mod lease;
pub mod manifest;
mod name;
mod phase;
pub mod pool;
pub mod rebuild;
mod restorable;
pub mod shared;
mod store;
pub mod vmms;

pub use quickthaw_protocol::MAX_PAYLOAD_BYTES;
pub use quickthaw_restore::Strategy;
pub use quickthaw_sys::Observer;
pub use quickthaw_vm::network::{Destination, Network};

pub use self::config::Config;
pub use self::deployment::{DEFAULT_KEEP, Deployment};
pub use self::error::{Error, FunctionError, Result};
pub use self::function::Function;
pub use self::guest::{Answer, Request};
pub use self::instance::Instance;
pub use self::name::Name;
pub use self::phase::Phase;
pub use self::restorable::Restorable;
pub use self::store::Store;
