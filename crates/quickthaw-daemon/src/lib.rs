//! The daemon: Lambda's Invoke API and a management API over a pool of guests, and a client for it.
//!
//! Requests wait in async code, and guests are driven from blocking threads.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod access;
mod builds;
mod call;
pub mod client;
mod daemon;
mod delivery;
mod drain;
mod events;
mod failure;
mod gate;
#[cfg(target_env = "gnu")]
mod heap;
mod options;
mod routes;
mod server;
mod settings;
mod telemetry;
mod vms;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_functions::Store;
use quickthaw_sys::{create_private_dir, raise_descriptor_limit};

use self::daemon::Daemon;
pub use self::settings::Settings;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another daemon is serving {}", .0.display())]
    AlreadyServing(PathBuf),
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] io::Error),
    /// The user's input is at fault.
    #[error("{0}")]
    Invalid(String),
    #[error("cannot reach the daemon at {0}")]
    Unreachable(String, #[source] ureq::Error),
    /// In the daemon's own words.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Functions(#[from] quickthaw_functions::Error),
    #[error(transparent)]
    Text(#[from] quickthaw_sys::text::Error),
    #[error(transparent)]
    Image(#[from] quickthaw_image::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Serves `store` until SIGTERM or SIGINT, and then drains.
pub fn serve(store: &Store, settings: Settings) -> Result<()> {
    #[cfg(target_env = "gnu")]
    let _trimmer = heap::keep_lean()?;
    telemetry::log_to_stderr();
    let home = store.home();
    let folder = home.join("daemon");
    create_private_dir(&folder)?;
    let lock = File::open(&folder)?;
    lock.try_lock().map_err(|_| Error::AlreadyServing(home.to_owned()))?;
    raise_descriptor_limit();

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(std::thread::available_parallelism().map_or(1, usize::from).min(4))
        .max_blocking_threads(settings.concurrency.get() + server::MAX_CONNECTIONS)
        .enable_all()
        .build()?;
    let daemon = Arc::new(Daemon::open(store.clone(), &folder, settings)?);
    let served = runtime.block_on(server::run(&daemon));
    daemon.close();
    // Guests that outlasted the drain end with this process.
    runtime.shutdown_background();
    served
}
