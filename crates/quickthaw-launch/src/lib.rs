//! Cold program launches at warm speed, after FAST (Joo et al., 2011).
//!
//! [`launch::prepare`] forks a helper, and [`program::Program::exec`] then replaces this process
//! with the program. The helper [`record`]s a program's first launches and merges them
//! ([`learned`]); beside every later one it `replay`s the profile.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod claim;
pub mod disks;
mod files;
pub mod launch;
pub mod learned;
pub mod measure;
mod process;
pub mod program;
pub mod ready;
pub mod record;
mod replay;
pub mod store;
mod sys;
pub mod timeline;
pub mod wrapper;
