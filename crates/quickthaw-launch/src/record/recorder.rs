//! What both recorders can do.

use std::time::Duration;

use quickthaw_prefetch::profile::Profile;

/// How often the end of a launch is looked for.
pub const TICK: Duration = Duration::from_millis(5);

/// Why a recording ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exited,
    Ready,
    TimeLimit,
    Quiet,
    /// The program starts a debugger or leak checker.
    OtherTracer,
}

#[derive(Debug)]
pub struct Recording {
    pub profile: Profile,
    /// Events for which the kernel's buffer had no room. The profile may lack their pages and paths.
    pub lost_events: u64,
}

pub trait Recorder {
    /// Records for about one [`TICK`].
    fn advance(&mut self) -> Option<Ending>;
    /// Grows with each page that is new to this launch.
    fn progress(&self) -> usize;
    fn finish(self: Box<Self>) -> Option<Recording>;
}
