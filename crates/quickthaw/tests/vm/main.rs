//! The installed command against real VMs. `QUICKTHAW_TEST_VMM` picks the VMM for the whole suite.
#![allow(clippy::unwrap_used)]

mod cli;
mod clones;
mod daemon;
mod damage;
mod failures;
mod lifecycle;
mod restricted;
mod runtimes;
mod strategies;
#[path = "../support/mod.rs"]
mod support;
