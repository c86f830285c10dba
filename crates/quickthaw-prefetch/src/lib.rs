//! The engine: `record -> Profile -> plan -> load`.
//!
//! A [`record::Recorder`] watches a start-up, and its runs are merged into a [`profile::Profile`]: the
//! file pages that were touched, in order. Files are named by a [`FileId`], and their pages by
//! [`PageRange`] and [`PageSet`].
//!
//! A [`plan::Plan`] is a pure function of a profile, a [`disk::Disk`] and the numbers in [`tuning`]. A
//! [`loader::Loader`] brings its requests into the page cache beside the next start-up, and a
//! [`follow::Follower`] reads around the pages that the plan lacked. Nothing here can change what a
//! process reads, only when.
//!
//! An [`identity::Identity`] tells whether a profile still fits a file, which is only a hint. An
//! [`identity::Seal`] proves a file's contents, and [`seals::Seals`] holds those of a directory.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod cache;
pub mod disk;
mod file_id;
pub mod folios;
pub mod follow;
pub mod identity;
pub mod in_kernel;
pub mod loader;
pub mod lookup;
pub mod page_table;
pub mod pages;
pub mod plan;
pub mod profile;
pub mod record;
pub mod seals;
pub mod sparse;
pub mod sys;
pub mod tuning;

pub use file_id::FileId;
pub use pages::{PAGE_SIZE, PageRange, PageSet};

const _: () = assert!(usize::BITS == 64, "Quickthaw needs a 64-bit target");

/// Converts a length or index without loss.
#[expect(clippy::cast_possible_truncation, reason = "usize has 64 bits, asserted above")]
pub const fn to_usize(value: u64) -> usize {
    value as usize
}
