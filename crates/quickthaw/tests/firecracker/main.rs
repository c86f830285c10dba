//! What only Firecracker has: the jailer, and the toolkit for other orchestrators' snapshots.
//!
//! `scripts/test firecracker` provides KVM and the plain guest, and runs these one at a time.
#![allow(clippy::unwrap_used)]

mod exec;
mod jailer;
mod orchestrator;
#[path = "../support/mod.rs"]
mod support;
mod toolkit;
mod uffd;
