//! Faster restores of snapshots that another orchestrator makes with Firecracker.
//!
//! This is Quickthaw's one stable Rust API. It needs no software in the guest, and it never changes
//! a byte of the snapshot. What it learns lives in a directory beside the memory file.
//!
//! ```no_run
//! use quickthaw_snapshot::Snapshot;
//! # fn restore_and_use_the_vm() {}
//! # fn main() -> Result<(), quickthaw_snapshot::Error> {
//! let snapshot = Snapshot::open("vm.state", "vm.mem")?;
//!
//! // Once:
//! let recording = snapshot.record()?;
//! restore_and_use_the_vm();
//! recording.finish()?;
//!
//! // Beside every later restore:
//! let _loading = snapshot.prefetch()?;
//! restore_and_use_the_vm();
//! # Ok(())
//! # }
//! ```
//!
//! | To | Call |
//! |---|---|
//! | learn a profile | [`Snapshot::record`] |
//! | make the memory file sparse, and build the loading set | [`Snapshot::optimize`] |
//! | load beside a restore with the `File` back end | [`Snapshot::prefetch`] |
//! | also give that restore layered mappings | [`Attachment`] |
//! | serve a restore with the `Uffd` back end | [`Snapshot::serve_faults`] |
//! | see what was learnt | [`Snapshot::inspect`] |
//!
//! Everything starts from a [`Snapshot`]. A [`Recording`] and a [`Loading`] work in the background
//! for as long as they are held, and a [`Report`] describes the result. Each fallback leaves a
//! `tracing` event at the debug level.
#![warn(missing_docs)]

mod attach;
mod error;
mod faults;
mod inspect;
mod loading;
mod optimize;
mod record;
mod snapshot;
mod state;
mod survey;

pub use self::attach::Attachment;
pub use self::error::{Error, ErrorKind};
pub use self::faults::{FaultMode, Served};
pub use self::inspect::Report;
pub use self::loading::Loading;
pub use self::record::Recording;
pub use self::snapshot::Snapshot;

type Result<T> = std::result::Result<T, Error>;
