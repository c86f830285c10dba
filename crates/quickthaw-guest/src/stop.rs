//! Ends a server.
//!
//! Its main process gets `SIGTERM` first, since that knows in which order to end its workers. A shell
//! just dies of it, so whatever is left then gets the signal too. When the time is up, all are killed.

use std::time::{Duration, Instant};

use crate::process::Process;
use crate::sys::signal_all;

pub struct Stop {
    /// `None` once it has passed.
    deadline: Option<Instant>,
    has_signalled_all: bool,
}

pub enum Progress {
    Waiting,
    Killed,
    Ended,
}

impl Stop {
    /// How often to call [`Self::advance`]. The end of another's child sends the agent no signal.
    pub const PERIOD: Duration = Duration::from_millis(20);

    /// The caller has signalled the main process.
    pub fn within(time: Duration) -> Self {
        Self { deadline: Some(Instant::now() + time), has_signalled_all: false }
    }

    pub fn advance(&mut self, has_main_ended: bool) -> Progress {
        if has_main_ended && Process::all().is_empty() {
            return Progress::Ended;
        }
        if has_main_ended && !std::mem::replace(&mut self.has_signalled_all, true) {
            signal_all(libc::SIGTERM);
        }
        if self.deadline.take_if(|deadline| Instant::now() >= *deadline).is_some() {
            signal_all(libc::SIGKILL);
            return Progress::Killed;
        }
        Progress::Waiting
    }
}
