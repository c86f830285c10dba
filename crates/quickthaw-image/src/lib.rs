//! Builds what a guest boots from. No code of the function or its dependencies runs on the host.
//!
//! [`build`] takes a [`Spec`], which names a function's directory, an archive of one, or a container
//! image. It writes a kernel, an initramfs with the guest agent, and the drives into one directory,
//! and returns [`Images`]: which drives there are, and the [`Entry`] that starts the function. What
//! functions share is built once in a cache directory, and linked from there.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod archive;
mod base;
mod build;
mod cache;
mod container;
mod debian;
mod error;
mod ext4;
mod initramfs;
mod kernel;
mod python;
mod source;
mod spec;
mod task;
pub mod tool;

pub use self::build::build;
pub use self::error::{Error, Result};
pub use self::spec::{
    DEFAULT_HANDLER, Entry, INITRAMFS, Images, KERNEL, ROOT_IMAGE, Spec, TASK_IMAGE,
};
