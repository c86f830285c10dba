//! Pages that are stored compressed and named by their digests. This crate knows no VM and no
//! function.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod frame;

pub use self::frame::{Codec, Decoder, Encoder, Frame, FrameError};
