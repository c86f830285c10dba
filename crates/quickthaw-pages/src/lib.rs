//! Pages that are stored compressed and named by their digests. This crate knows no VM and no
//! function.
//!
//! A [`frame`] is some pages, and a blob is a row of frames. An [`index`] says which blobs hold the
//! pages of a snapshot's files, and an [`overlay`] which pages differ from those of an index. They
//! are [`objects`] in a folder or a bucket:
//!
//! | key | holds |
//! |---|---|
//! | `indexes/HASH` | an index or an overlay |
//! | `blobs/HASH.COPY` | a chunk of a file, a part of a loading set, or pages of an overlay |
//! | `deploys/HASH`, `retired/HASH`, `sweeps/ID` | [`notices`] for the collector and from it |
//!
//! [`pack`] makes blobs, [`upload`] stores them, and [`gc`] removes them. A host's [`cache`] turns an
//! index back into files, page by page, and a [`view`] serves those before they are whole.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod cache;
mod error;
pub mod frame;
pub mod gc;
pub mod index;
pub mod notices;
pub mod objects;
pub mod overlay;
pub mod pack;
pub mod threads;
pub mod upload;
pub mod view;

pub use self::error::{Error, Result, found};
pub use self::frame::{Codec, Decoder, Encoder, Frame, FrameError};
