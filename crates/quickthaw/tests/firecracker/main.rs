//! What only Firecracker has: the jailer, and the toolkit for other orchestrators' snapshots.
//!
//! `scripts/test firecracker` provides KVM and the guest, and runs these one at a time.
#![allow(clippy::unwrap_used)]

mod cgroup;
mod data;
mod differential;
mod drives;
mod exec;
mod faults;
mod habits;
mod jailer;
mod learner;
mod learning;
mod limits;
mod mishaps;
mod named;
mod orchestrator;
mod releases;
mod sizes;
#[path = "../support/mod.rs"]
mod support;
mod toolkit;
mod uffd;
