//! The daemon: Lambda's API, functions' URLs and a management API over a pool of guests.
//!
//! [`serve`] takes a registry and [`Settings`]. `server` accepts connections, `access` lets through
//! those who know the [`Secret`], and `routes` turns each request into a call on the one `Daemon`.
//! An invocation waits at its `gate` in async code, and then drives a guest of the pool from a
//! blocking thread. An `Event` is stored by `events` first, and run later by `delivery`.
//! Lambda's calls that need a build leave it to `updates`.
//!
//! `urls` answers `/fn/NAME/PATH`: it makes an event for a handler, or passes the request to one of a
//! server's `clones`. Callers without the secret are `anonymous`, with limits of their own.
//!
//! Whatever is refused becomes a `Failure`, which has the shape of Lambda's errors on every route.
//! `telemetry` hears of every invocation, and `drain` knows what a stop must wait for.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod access;
mod anonymous;
mod builds;
mod call;
mod clones;
mod daemon;
mod delivery;
mod drain;
mod error;
mod events;
mod failure;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod gate;
#[cfg(target_env = "gnu")]
mod heap;
mod options;
mod routes;
mod server;
mod settings;
mod socket;
mod telemetry;
mod updates;
mod upstream;
mod urls;
mod vms;

use std::fs::{File, TryLockError};
use std::sync::Arc;

use quickthaw_store::Registry;
use quickthaw_sys::{create_private_dir, raise_descriptor_limit};

pub use self::access::secret::Secret;
use self::daemon::Daemon;
pub use self::error::{Error, Result};
pub use self::options::Options;
pub use self::settings::{ListenAddress, Settings};
pub use self::telemetry::{Measure, Measures};

/// Serves `registry` until SIGTERM or SIGINT, and then drains.
pub fn serve(
    registry: Arc<dyn Registry>,
    settings: Settings,
    measures: Measures,
    is_verbose: bool,
) -> Result<()> {
    #[cfg(target_env = "gnu")]
    let _trimmer = heap::keep_lean()?;
    telemetry::log_to_stderr(is_verbose);
    let home = registry.home().path();
    let dir = home.join("daemon");
    create_private_dir(&dir)?;
    let lock = File::open(&dir)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::AlreadyServing(home.to_owned()),
        TryLockError::Error(error) => Error::Io(error),
    })?;
    raise_descriptor_limit();

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(std::thread::available_parallelism().map_or(1, usize::from).min(4))
        .max_blocking_threads(settings.concurrency.get() + 2 * server::MAX_CONNECTIONS)
        .thread_keep_alive(heap::THREAD_KEEP_ALIVE)
        .enable_all()
        .build()?;
    let daemon = Arc::new(Daemon::open(registry, &dir, settings, measures)?);
    let served = runtime.block_on(server::run(&daemon));
    daemon.close();
    // Guests that outlasted the drain end with this process.
    runtime.shutdown_background();
    served
}
