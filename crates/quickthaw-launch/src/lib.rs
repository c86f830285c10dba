//! Cold program launches at warm speed, after FAST (Joo et al., 2011).
//!
//! A [`program::Program`] is a command line. Its [`program::ProgramKey`] names the
//! [`profile::ProgramProfile`] that it shares with like commands, in a [`store::Store`].
//!
//! [`launch::prepare`] reads that profile and forks a helper, and [`program::Program::exec`] then
//! replaces this process with the program. The helper [`record`]s a program's first launches, with
//! eBPF or else ptrace, and merges them while it holds the [`lock::ProfileLock`]. Each profile is
//! saved with a plan, which `quickthaw-replay` carries out beside every later launch. The launcher
//! does that without this crate, and comes back only for a [`launch::review`].
//!
//! Nothing here may keep a program from starting. A failure before the `exec` is one
//! [`launch::Warning`], and the helper's own are debug events.
//!
//! [`measure`] times what a program gains, and [`wrapper`] accelerates one by name.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod disks;
mod files;
pub mod launch;
pub mod lock;
pub mod measure;
mod plan;
mod process;
pub mod profile;
pub mod program;
pub mod ready;
pub mod record;
mod replay;
mod review;
pub mod store;
mod sys;
mod target;
pub mod timeline;
pub mod wrapper;
