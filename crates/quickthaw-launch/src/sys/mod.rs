//! The system calls that have no safe wrapper elsewhere.

pub mod fiemap;
pub mod inherited;
pub mod ptrace;
pub mod spawn;

use std::io;

/// Turns C's -1 into the error behind it.
fn checked<T: PartialEq + From<i8>>(result: T) -> io::Result<T> {
    if result == T::from(-1) { Err(io::Error::last_os_error()) } else { Ok(result) }
}
