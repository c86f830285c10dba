//! Switches readahead off in a Firecracker that was started without our wrapper.
//!
//! A lease on the state file holds Firecracker up as it opens that, and tells which process it is.

use std::io;
use std::time::Duration;

use quickthaw_sys::{Lease, OrLog, Ticker, procfs};

use crate::observe::{API_THREAD, refuse_own_child};
use crate::{Attachment, Snapshot};

/// Whoever opens the state file waits for up to this long.
const PERIOD: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Interceptor(Ticker<Watch>);

#[derive(Debug)]
struct Watch {
    snapshot: Snapshot,
    lease: Option<Lease>,
    failure: Option<String>,
}

impl Interceptor {
    pub fn start(snapshot: Snapshot) -> io::Result<Self> {
        let lease = Lease::take(snapshot.files.state.clone()).or_log("intercept restores");
        let tick = |watch: &mut Watch| watch.look().or_log("intercept a restore").map(|()| PERIOD);
        Ticker::start("intercept", Watch { snapshot, lease, failure: None }, tick).map(Self)
    }

    /// Returns why a Firecracker that was seen kept its readahead.
    pub fn finish(self) -> Option<String> {
        self.0.finish().failure
    }
}

impl Watch {
    fn look(&mut self) -> io::Result<()> {
        let Some(lease) = self.lease.take() else {
            // This fails for as long as anyone has the file open.
            self.lease = Lease::take(self.snapshot.files.state.clone()).ok();
            return Ok(());
        };
        let Some(waiting) = lease.waiting()? else {
            self.lease = Some(lease);
            return Ok(());
        };
        let is_plain = |&pid: &u32| {
            procfs::thread_named(pid, API_THREAD).is_some() && procfs::tracer_of(pid).is_none()
        };
        let attachments: Vec<_> = waiting.into_iter().filter(is_plain).map(attach).collect();
        drop(lease);
        for attachment in attachments {
            if let Err(error) = attachment.and_then(|it| it.finish(Some(&self.snapshot))) {
                self.failure = Some(error.to_string());
            }
        }
        Ok(())
    }
}

fn attach(pid: u32) -> crate::Result<Attachment> {
    refuse_own_child(pid)?;
    Attachment::new(pid)
}
