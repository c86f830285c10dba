//! Restores a snapshot under a strategy.
//!
//! A [`Snapshot`] is a VM's open files, and a directory for what is learnt about them. A
//! [`record::Session`] restores it once and notes what the guest touches, and [`record::save`] merges
//! such runs into its profile. [`Choice`] holds what the default strategy decided from that profile
//! and the host.
//!
//! A [`Strategy`] turns a snapshot into a [`recipe::Recipe`], which is plain data: what to load, what
//! to map, and who serves faults. [`thaw()`] carries any recipe out on any VMM. The [`Thawed`] clone
//! that it returns owns the [`Helpers`] that work for the guest, and is told when requests begin and end.
//!
//! Whatever is learnt is a hint. If it is missing or damaged, the recipe carries a warning, and the
//! guest still gets the right bytes.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod decode;
pub mod drift;
mod error;
mod frames;
mod helpers;
mod measurements;
mod observed;
mod packed;
mod populate;
pub mod recipe;
pub mod record;
pub mod sets;
mod snapshot;
mod strategies;
mod thaw;
pub mod timeline;
pub mod written;

pub use self::error::{Error, Result};
pub use self::frames::FrameList;
pub use self::helpers::Helpers;
pub use self::measurements::Measurements;
pub use self::record::{ProfileError, Recording};
pub use self::snapshot::{MAX_FOREIGN_DRIVES, MEMORY, PlannedFiles, STATE, Snapshot};
pub use self::strategies::{AutoSettings, Choice, FramesForFaults, ParseStrategyError, Strategy};
pub use self::thaw::{Thawed, thaw};
