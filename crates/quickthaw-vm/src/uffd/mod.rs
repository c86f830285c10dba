//! Serves a guest's memory through userfaultfd: a working set ahead of need, the rest on demand.

mod feed;
mod handshake;
mod install;
mod pager;
mod sys;

use std::fs::File;
use std::io;

pub use self::feed::Feed;
pub use self::handshake::{parse_regions, receive_handshake, refuse_handshake};
pub use self::install::{FramedPages, Installer, StoredFrame};
pub use self::pager::{FaultSource, Pager, Paging, Report};
pub(crate) use self::sys::{IOCTL_NEW, LINK_TARGET, Userfaultfd};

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
