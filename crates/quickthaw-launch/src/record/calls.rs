//! The system calls that look a path up. Both recorders work from this table.

use quickthaw_prefetch::lookup::LookupKind::{self, Link, List, Resolve};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Asks,
    Opens,
    Executes,
}
use Effect::{Asks, Executes, Opens};

/// Arguments are given by their position.
#[derive(Clone, Copy, Debug)]
pub struct PathCall {
    pub number: i64,
    pub kind: LookupKind,
    pub effect: Effect,
    /// The descriptor that the path is relative to; otherwise the working directory.
    pub directory: Option<u8>,
    pub path: Option<u8>,
    /// The flags that may hold `AT_SYMLINK_NOFOLLOW`.
    pub flags: Option<u8>,
}

const fn plain(number: i64, kind: LookupKind, effect: Effect) -> PathCall {
    PathCall { number, kind, effect, directory: None, path: Some(0), flags: None }
}

const fn at(number: i64, kind: LookupKind, effect: Effect, flags: Option<u8>) -> PathCall {
    PathCall { number, kind, effect, directory: Some(0), path: Some(1), flags }
}

pub const PATH_CALLS: &[PathCall] = &[
    at(libc::SYS_openat, Resolve, Opens, None),
    at(libc::SYS_openat2, Resolve, Opens, None),
    at(libc::SYS_newfstatat, Resolve, Asks, Some(3)),
    at(libc::SYS_statx, Resolve, Asks, Some(2)),
    at(libc::SYS_faccessat, Resolve, Asks, None),
    at(libc::SYS_faccessat2, Resolve, Asks, Some(3)),
    at(libc::SYS_readlinkat, Link, Asks, None),
    at(libc::SYS_mkdirat, Link, Asks, None),
    at(libc::SYS_execveat, Resolve, Executes, None),
    plain(libc::SYS_execve, Resolve, Executes),
    plain(libc::SYS_chdir, Resolve, Asks),
    plain(libc::SYS_statfs, Resolve, Asks),
    plain(libc::SYS_getxattr, Resolve, Asks),
    plain(libc::SYS_lgetxattr, Link, Asks),
    PathCall { path: None, ..at(libc::SYS_getdents64, List, Asks, None) },
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_open, Resolve, Opens),
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_stat, Resolve, Asks),
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_access, Resolve, Asks),
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_lstat, Link, Asks),
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_readlink, Link, Asks),
    #[cfg(target_arch = "x86_64")]
    plain(libc::SYS_mkdir, Link, Asks),
];
