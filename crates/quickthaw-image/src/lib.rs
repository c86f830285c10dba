//! Builds what a guest boots from. No code of the function or its dependencies runs on the host.
//!
//! [`build`] takes a [`Spec`], which names a function's directory, an archive of one, or a container
//! image. It writes a kernel, an initramfs with the guest agent, and the drives into one directory,
//! and returns [`Images`]: which drives there are, and the [`Entry`] that starts the function. What
//! functions share is built once in a cache directory, and linked from there.
//!
//! A directory has a [`Runtime`]. The built-in ones are AWS's own clients, over the transports in
//! `runtime/`. A dependency that needs building is built in a guest, which the caller's [`Guests`] runs.
//!
//! A function's files are untrusted, and two guards stand between them and the host. First, they are
//! copied into a tree that no link leads out of, and `pip` and `npm` get only requirements that have
//! been checked. Second, each program that reads them runs as a `Job`: with a cleared environment,
//! and in a `Sandbox` that lists the files it may open. The first guard holds alone on a host where
//! [`check_confinement`] fails.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod acpi;
pub mod archive;
mod base;
mod build;
mod builder;
mod cache;
mod container;
mod debian;
mod detect;
mod engine;
mod entry;
mod error;
mod ext4;
mod extract;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod host_files;
mod initramfs;
mod interpreter;
mod job;
mod kernel;
mod language;
mod npm;
mod pip;
mod proxy;
mod reseed;
mod review;
mod runtime;
mod sandbox;
mod server;
mod source;
mod spec;
mod task;
pub mod tool;
pub mod volume;

pub use self::build::build;
pub use self::builder::{GuestFailure, Guests};
pub use self::debian::is_package_name;
pub use self::detect::parse_runtime;
pub use self::entry::resize;
pub use self::error::{Error, KernelError, Line, Refusal, Result};
pub use self::extract::{Part, extract};
pub use self::runtime::Runtime;
pub use self::sandbox::{NoLandlock, check_confinement};
pub use self::spec::{
    DEFAULT_HANDLER, Entry, INITRAMFS, Images, KERNEL, MAX_LAYERS, ROOT_IMAGE, Spec, TASK_IMAGE,
};
