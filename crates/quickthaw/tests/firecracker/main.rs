//! What only Firecracker has: the jailer, and the toolkit for other orchestrators' snapshots.
//!
//! `scripts/test firecracker` provides KVM and the guest, and runs these one at a time.
#![allow(clippy::unwrap_used)]

mod exec;
mod faults;
mod jailer;
mod orchestrator;
mod sizes;
#[path = "../support/mod.rs"]
mod support;
mod toolkit;
mod uffd;
