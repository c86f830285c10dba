//! All that an accelerated launch needs. It does without the standard library and the C library, so
//! that the launcher `quickthaw-run` is one small read from a cold disk. `quickthaw run` uses it too.
//!
//! A command line has a [`key::Key`], which names a profile. Behind the profile, in the same file,
//! lies its [`plan::Plan`]: what to look up and to read, in order. A [`Replay`] carries that out
//! beside the program, and says afterwards whether the profile deserves a second look. Paths follow
//! their folders by way of [`moves::Moves`].
//!
//! Paths are bytes throughout. A plan is untrusted, and a step that fails is passed over.
//!
//! This crate is internal to Quickthaw and has no stable API.
#![no_std]

extern crate alloc;

pub mod budget;
mod command;
mod depth;
mod device;
pub mod files;
mod folios;
pub mod key;
mod misses;
pub mod moves;
pub mod paths;
pub mod plan;
mod replay;
mod shell;
mod steps;
mod sys;
mod window;

pub use self::replay::{Doubt, Order, Replay, Spawn, Summary};
pub use self::steps::load;

pub const PAGE_BYTES: u64 = 4096;
