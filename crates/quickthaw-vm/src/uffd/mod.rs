//! Serves a guest's memory through userfaultfd: a working set ahead of need, the rest on demand.

mod feed;
mod handshake;
mod pager;
mod sys;

use std::fs::File;
use std::io;
use std::sync::Arc;

pub use self::feed::Feed;
pub use self::handshake::{parse_regions, receive_handshake};
pub use self::pager::{Pager, Report};
pub(crate) use self::sys::IOCTL_NEW;
pub use self::sys::Userfaultfd;
use crate::layout::Region;

/// What a [`Pager`] serves.
#[derive(Debug)]
pub struct Paging {
    pub memory: Arc<File>,
    pub working_set: Option<Feed>,
    /// Whether to list the faults for [`Pager::recording_after`].
    pub record: bool,
}

/// A process's guest memory, registered with a userfaultfd.
#[derive(Debug)]
pub struct FaultSource {
    pub pid: u32,
    pub descriptor: Userfaultfd,
    pub regions: Vec<Region>,
    /// 4 KiB pages in each page of the guest's: 1, or 512 on hugetlbfs.
    pub granule: u64,
}

pub(crate) fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/userfaultfd")
}

/// Checks that a VMM of this user may have the kernel's own faults on guest memory handled.
pub fn require_permission() -> crate::Result<()> {
    let by_call = || Userfaultfd::create().map(drop);
    open_device().map(drop).or_else(|_| by_call()).map_err(|error| crate::Error::Unavailable {
        reason: format!("this user may not use userfaultfd: {error}"),
        fix: "sudo setfacl -m \"u:$USER:rw\" /dev/userfaultfd".into(),
    })
}
