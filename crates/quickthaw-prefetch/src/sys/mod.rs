//! The kernel's edge: thin wrappers with safe interfaces, which every host crate shares.

pub(crate) mod bpf;
mod buffer;
mod clock;
mod files;
mod mapping;
mod process;
mod random;
mod threads;
mod ticker;

pub use self::buffer::AlignedBuffer;
pub(crate) use self::clock::monotonic_now;
pub use self::clock::unix_time;
pub use self::files::{create_private_folder, open_regular, path_of};
pub use self::mapping::Mapping;
pub use self::process::{pidfd, raise_descriptor_limit};
pub use self::random::{random, random_hex};
pub use self::threads::{join, join_scoped, lock};
pub use self::ticker::Ticker;
