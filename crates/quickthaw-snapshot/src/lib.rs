//! Faster restores of snapshots that another orchestrator makes with Firecracker.
//!
//! This is Quickthaw's one stable Rust API. It needs no software in the guest, and it never changes
//! a byte of the snapshot.
//!
//! [`Attachment::learn`] is the whole integration: it records a snapshot's first restore, and speeds up
//! the later ones. The steps can also be taken one by one:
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
//! | have everything done | [`Attachment::learn`], or [`FaultMode::Learn`] |
//! | record a profile | [`Snapshot::record`] |
//! | make the memory file sparse, and build the loading set | [`Snapshot::optimize`] |
//! | load beside a restore with the `File` back end | [`Snapshot::prefetch`] |
//! | also give that restore layered mappings | [`Attachment`] |
//! | serve a restore with the `Uffd` back end | [`Snapshot::serve_faults`] |
//! | see what was learnt | [`Snapshot::inspect`], [`Learned::list`] |
//! | pause sandboxes, and resume them on any host | [`Names`] |
//! | see whether it helps | [`Attachment::watch`] |
//!
//! Everything starts from a [`Snapshot`]. A [`Recording`] and a [`Loading`] work in the background
//! for as long as they are held, and a [`Report`] describes the result. Each fallback leaves a
//! `tracing` event at the debug level.
#![warn(missing_docs)]

mod error;
mod learnt;
mod named;
mod restore;
mod snapshot;
mod state;

pub use self::error::{Error, ErrorKind, Step};
pub use self::learnt::folders::{Learned, Presence};
pub use self::learnt::inspect::Report;
pub use self::named::{Drive, Files, Freed, Named, Names, Saved, ServedName, is_stored_name};
pub use self::restore::Attachment;
pub use self::restore::by_hand::Recording;
pub use self::restore::loading::Loading;
pub use self::restore::outcome::{Action, Got, Outcome};
pub use self::restore::recorder::finish_recordings;
pub use self::restore::uffd::{FaultMode, Served};
pub use self::snapshot::Snapshot;

type Result<T, E = Error> = std::result::Result<T, E>;
