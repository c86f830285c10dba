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
//! | see whether it helps | [`Attachment::watch`] |
//!
//! Everything starts from a [`Snapshot`]. A [`Recording`] and a [`Loading`] work in the background
//! for as long as they are held, and a [`Report`] describes the result. Each fallback leaves a
//! `tracing` event at the debug level.
#![warn(missing_docs)]

mod attach;
mod drift;
mod drives;
mod ending;
mod error;
mod faults;
mod inspect;
mod learn;
mod learned;
mod ledger;
mod lineage;
mod loading;
mod marker;
mod observe;
mod optimize;
mod outcome;
mod place;
mod profile;
mod record;
mod shutdown;
mod snapshot;
mod state;
mod survey;
mod watch;

pub use self::attach::Attachment;
pub use self::error::{Error, ErrorKind};
pub use self::faults::{FaultMode, Served};
pub use self::inspect::Report;
pub use self::learned::{Learned, Presence};
pub use self::loading::Loading;
pub use self::outcome::{Action, Outcome};
pub use self::record::Recording;
pub use self::shutdown::finish_recordings;
pub use self::snapshot::Snapshot;

type Result<T> = std::result::Result<T, Error>;
