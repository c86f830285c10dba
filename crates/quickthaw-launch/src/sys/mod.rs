//! The system calls that have no safe wrapper elsewhere.

pub mod fiemap;
pub mod inherited;
pub mod spawn;
