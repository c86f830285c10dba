//! Real builds, with Debian's Python and pip, and no VM.
#![allow(clippy::unwrap_used)]

mod confinement;
mod containers;
mod npm;
mod requirements;
mod settings;
mod support;
