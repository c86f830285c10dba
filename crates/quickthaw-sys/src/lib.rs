//! What every crate on the host needs of the system. It knows nothing of pages, VMs or functions.
//!
//! Stored files are either JSON ([`stored`]) or binary ([`envelope`]). Both carry a version, and
//! both are written with [`replace_file`], so that a crash leaves the old file or the new one.
//! Users' own files are read by [`text`].
//!
//! An error that the user can do something about is [`Hinted`]. One that only costs speed is
//! passed over with [`OrLog`], which leaves a debug event. Long work reports to an [`Observer`].
//!
//! Other processes are looked at through [`procfs`] and traced with [`ptrace`]. A [`Lifeline`] ends
//! one together with this process, and [`limits`] says how much more it may take.
//!
//! This crate is internal to Quickthaw and has no stable API.

pub mod capabilities;
mod clock;
pub mod envelope;
mod error;
mod files;
mod fork;
mod home;
mod lease;
mod lifeline;
pub mod limits;
mod observer;
mod open_signal;
mod private_dir;
mod process;
pub mod procfs;
pub mod ptrace;
mod random;
pub mod range_locks;
mod replace;
pub mod stored;
pub mod text;
mod threads;
mod ticker;

pub use self::clock::{monotonic_now, unix_time};
pub use self::error::{Hint, Hinted, OrLog, Problem, explain, quote};
pub use self::files::{create_private_dir, open_direct, open_regular, path_of};
pub use self::fork::{forget_inherited_descriptors, fork, reap_children_at_once};
pub use self::home::locate_home;
pub use self::lease::Lease;
pub use self::lifeline::Lifeline;
pub use self::observer::{Logged, Observer};
pub use self::open_signal::OpenSignal;
pub use self::private_dir::{PrivateDir, open_in, open_private_dir, with_real_paths};
pub use self::process::{find_program, pidfd, raise_descriptor_limit};
pub use self::random::{random, random_hex};
pub use self::replace::{remove_unfinished, replace_file};
pub use self::threads::{join, join_scoped, lock};
pub use self::ticker::Ticker;
