//! The measurements that the command line shares with the benchmarks' instrument.
//!
//! [`measure`] turns one invocation into a [`measure::Report`], and [`bench`] repeats that for several
//! ways to start, each from a cold cache.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod bench;
pub mod measure;
pub mod verbose;
