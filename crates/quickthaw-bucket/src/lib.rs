//! An S3 bucket as the [`Objects`](quickthaw_pages::objects::Objects) of `quickthaw-pages`.
//!
//! It is a crate of its own so that a restore from a local disk needs no HTTP and no TLS.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod aws;
mod client;
mod proxy;
pub mod settings;
mod transport;

pub use object_store::memory::InMemory;

pub use self::client::Bucket;
pub use self::transport::Traffic;
