//! One interface to unmodified VMMs, and the two ways to take charge of their guest memory.
//!
//! [`Kind::locate`] finds Firecracker or QEMU on this host, as a [`Vmm`]; [`choice`] says which to
//! try. A `Vmm` boots a [`Machine`] into a running [`Vm`], which can write [`SnapshotFiles`]. Those
//! fit only hosts of the same [`platform::Platform`].
//!
//! A restore has two steps, so that the first can be taken before a request arrives. [`Vmm::spawn`]
//! starts a process without a guest, an [`IdleVmm`]. [`IdleVmm::restore`] then loads the snapshot,
//! and [`Memory`] says where its pages come from: the VMM's own mapping; a [`layout::Layout`] of
//! layers, which [`inject`] applies through ptrace; or a userfaultfd that a [`uffd::Pager`] serves.
//!
//! [`costs::Costs`] says what this host's KVM charges for each of those ways to back a page, and
//! [`host`] which of the host's settings slow a restore. Beside a VMM that runs, [`prefault`] takes
//! its page faults for it, and a [`monitor::Monitor`] sees its reads.
//!
//! Every VMM runs as a [`process::Process`], which cannot outlive its owner. If the machine has a
//! [`network`], that process starts in a namespace of its own.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod backing;
pub mod choice;
pub mod claim;
pub mod costs;
pub mod cpu;
pub mod decoded;
mod error;
pub mod firecracker;
pub mod foreign;
pub mod host;
pub mod inject;
mod kind;
pub mod layout;
mod locate;
pub mod monitor;
pub mod network;
pub mod page_scan;
mod piece;
pub mod platform;
pub mod prefault;
pub mod process;
mod qemu;
pub mod socket;
pub mod statistics;
mod tsc;
pub mod uffd;
mod vmm;

pub use self::error::{Error, NetworkError, Result};
pub use self::kind::Kind;
pub use self::vmm::{IdleVmm, Kernel, Machine, Memory, Restored, SnapshotFiles, Vm, Vmm};
