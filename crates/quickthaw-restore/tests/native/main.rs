//! The strategies and the recorders against the real kernel, with a native process as the guest.
//!
//! It maps the memory file as Firecracker does, and touches exactly the pages that a test names. So
//! its faults can be counted, which those of an emulated guest cannot.
#![allow(clippy::unwrap_used)]

mod fixture;
mod frames;
mod guest;
mod layers;
mod recording;
mod sizes;
mod techniques;
mod warm;
