//! One host's cache of stored snapshots. All of it can be lost at any moment.

mod base;
mod blobs;
mod eviction;
mod pages;
mod slots;
#[cfg(test)]
mod tests;

pub use self::base::Base;
pub use self::blobs::Blobs;
pub use self::pages::Pages;
pub use self::slots::{Cache, Slot, entries, write_whole};
