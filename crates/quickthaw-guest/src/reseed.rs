//! Has each Python, Node.js and JVM process reseed its own random generators after a restore.
//!
//! Quickthaw loads a module into each of them (`runtime/` in `quickthaw-image`), which does this:
//!
//! 1. It keeps [`GENERATION_FILE`] open, and handles [`SIGNAL`]. That tells the agent of it.
//! 2. On that signal, which comes just before a snapshot, it writes the line `PID began` to the pipe
//!    [`ANSWERS`], and finds its generators. Then it writes `PID ready`, or stops itself. Any other
//!    text in place of `ready` says why it cannot be reseeded.
//! 3. After a restore it is continued, and the number in the generation file has changed. If it has
//!    kept the pipe open, no request is passed on until it has closed that.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode, OFlags, fcntl_setfl, mkfifoat, open};
use rustix::process::{Pid, Signal, kill_process};

use crate::process::Process;

/// Holds a little-endian `u32`, which grows by one at each snapshot.
const GENERATION_FILE: &str = "/run/quickthaw-generation";

/// A named pipe. It exists only while the agent waits, so a process that is late cannot open it.
const ANSWERS: &str = "/run/quickthaw-answers";

/// Linux never sends this one, and no program is known to use it.
const SIGNAL: Signal = Signal::STKFLT;

/// A process that has not begun by then is busy in native code, where it takes no signals.
const PATIENCE: Duration = Duration::from_secs(10);

const PAUSE: Duration = Duration::from_millis(20);

/// What a process has said about its generators. One that has said nothing has no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Began,
    Ready,
    Refused(String),
}

pub struct Reseeding {
    generation: u32,
    generation_file: File,
    /// The reading end of [`ANSWERS`], if a process has kept it open through the snapshot.
    pending: Option<File>,
}

impl Reseeding {
    pub fn new() -> io::Result<Self> {
        let generation_file = File::create(GENERATION_FILE)?;
        let mut reseeding = Self { generation: 0, generation_file, pending: None };
        reseeding.next_generation()?;
        Ok(reseeding)
    }

    /// Tells the processes that can reseed of the snapshot, and waits until they are ready.
    pub fn ask(&mut self) -> io::Result<HashMap<Pid, Answer>> {
        mkfifoat(CWD, ANSWERS, Mode::empty())?;
        // A server's workers may have given up root.
        fs::set_permissions(ANSWERS, Permissions::from_mode(0o666))?;
        let mut pipe =
            File::from(open(ANSWERS, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?);

        let deadline = Instant::now() + PATIENCE;
        let mut asked = HashSet::new();
        let mut answers = HashMap::new();
        loop {
            let mut lines = Vec::new();
            // It fails with `EAGAIN` while a writer is left, and keeps what it has read.
            _ = pipe.read_to_end(&mut lines);
            answers.extend(String::from_utf8_lossy(&lines).lines().filter_map(parse_answer));
            let mut is_waiting = false;
            for process in Process::all() {
                if !asked.contains(&process.pid) && takes_part(&process) {
                    asked.extend(kill_process(process.pid, SIGNAL).map(|()| process.pid));
                }
                match answers.get_mut(&process.pid) {
                    Some(answer @ Answer::Began) if process.is_stopped() => *answer = Answer::Ready,
                    Some(answer) => is_waiting |= *answer == Answer::Began,
                    // One that is at work may be about to load our module, or to end.
                    None => {
                        let may_answer = asked.contains(&process.pid) || process.is_at_work();
                        is_waiting |= may_answer && Instant::now() < deadline;
                    }
                }
            }
            if !is_waiting {
                break;
            }
            std::thread::sleep(PAUSE);
        }

        fs::remove_file(ANSWERS)?;
        let has_writers = pipe.read_to_end(&mut Vec::new()).is_err();
        fcntl_setfl(&pipe, OFlags::empty())?;
        self.pending = has_writers.then_some(pipe);
        Ok(answers)
    }

    /// Call it while all processes are stopped. A restore then has nothing to write.
    pub fn next_generation(&mut self) -> io::Result<u32> {
        self.generation += 1;
        self.generation_file.write_all_at(&self.generation.to_le_bytes(), 0)?;
        Ok(self.generation)
    }

    /// Call it after the processes have been continued. One that dies closes the pipe too.
    pub fn wait_until_done(&mut self) -> io::Result<()> {
        if let Some(mut pipe) = self.pending.take() {
            pipe.read_to_end(&mut Vec::new())?;
        }
        Ok(())
    }
}

/// The signal would end a process that has dropped its handler.
fn takes_part(process: &Process) -> bool {
    process.open_files().any(|file| file == Path::new(GENERATION_FILE))
        && process.has_handler_for(SIGNAL.as_raw())
}

pub fn parse_answer(line: &str) -> Option<(Pid, Answer)> {
    let (pid, text) = line.split_once(' ')?;
    let answer = match text {
        "began" => Answer::Began,
        "ready" => Answer::Ready,
        reason => Answer::Refused(reason.to_owned()),
    };
    Some((Pid::from_raw(pid.parse().ok().filter(|pid| *pid > 0)?)?, answer))
}
