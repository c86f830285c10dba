//! Recording one launch: which pages and paths a process tree uses, and when it has started.

mod calls;
mod ebpf;
mod log;
mod mappings;
mod recorder;
mod traced;

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use quickthaw_sys::OrLog;
use tracing::debug;

use self::ebpf::Ebpf;
pub(crate) use self::recorder::Recording;
use self::recorder::{Ending, Recorder};
use self::traced::Traced;
use crate::process::Process;
use crate::ready;

/// When a launch is over, if the program neither exits nor announces that it is ready.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub longest: Duration,
    /// The time without a page that is new to this launch.
    pub quiet: Duration,
}

#[derive(Debug, thiserror::Error)]
// The verifier's refusal runs to many lines.
#[error("cannot use eBPF ({}) or ptrace ({ptrace})", .ebpf.to_string().lines().next().unwrap_or(""))]
struct NoRecorder {
    ebpf: io::Error,
    ptrace: io::Error,
}

/// Records `program` until its launch is over, and hands the result to `save`.
///
/// `gate` is closed once the recorder is attached, or is told why none could be. With `hold_exit`,
/// the program's parent learns of its exit only after `save`. Under ptrace it always does, provided
/// that `save` will not get stuck.
pub(crate) fn session(
    program: &Process,
    limits: Limits,
    hold_exit: bool,
    mut gate: UnixStream,
    saves_promptly: impl Fn() -> bool + Sync,
    save: impl Fn(Recording) + Sync,
) {
    let mut listener = ready::Listener::bind(program.pid.as_raw_pid().unsigned_abs())
        .or_log("listen for `program ready`");
    let record = || {
        let mut recorder = match start_best(program, hold_exit) {
            Ok(recorder) => recorder,
            Err(reason) => {
                write!(gate, "{reason}").or_log("tell the program why it is not recorded");
                return None;
            }
        };
        drop(gate);
        let ending = watch(&mut *recorder, program, limits, listener.as_mut());
        debug!(?ending, "the recording ends");
        let recording = recorder.finish()?;
        if ending == Ending::Exited && saves_promptly() {
            save(recording);
            return None;
        }
        Some(recording)
    };
    // Tracees are let go when this thread ends, so a program that runs on never waits for `save`.
    let unsaved = thread::scope(|scope| {
        thread::Builder::new()
            .spawn_scoped(scope, record)
            .or_log("start the recorder")?
            .join()
            .ok()?
    });
    unsaved.map(&save);
}

fn watch(
    recorder: &mut dyn Recorder,
    program: &Process,
    limits: Limits,
    mut listener: Option<&mut ready::Listener>,
) -> Ending {
    let started = Instant::now();
    let mut progress = 0;
    let mut progressed = started;
    loop {
        if let Some(ending) = recorder.advance() {
            return ending;
        }
        if recorder.progress() != progress {
            progress = recorder.progress();
            progressed = Instant::now();
        }
        if program.ends_within(Duration::ZERO) {
            return Ending::Exited;
        }
        if listener.as_mut().is_some_and(|listener| listener.was_told()) {
            return Ending::Ready;
        }
        if started.elapsed() >= limits.longest {
            return Ending::TimeLimit;
        }
        if progressed.elapsed() >= limits.quiet {
            return Ending::Quiet;
        }
    }
}

fn start_best(program: &Process, hold_exit: bool) -> Result<Box<dyn Recorder>, NoRecorder> {
    let pid = program.pid.as_raw_pid();
    let ebpf = match Ebpf::start(pid, hold_exit) {
        Ok(recorder) => {
            debug!("recording with eBPF");
            return Ok(Box::new(recorder));
        }
        Err(cause) => cause,
    };
    debug!(cause = %ebpf, "cannot use eBPF, so recording with ptrace, which slows this launch");
    match Traced::start(pid) {
        Ok(recorder) => Ok(Box::new(recorder)),
        Err(ptrace) => Err(NoRecorder { ebpf, ptrace }),
    }
}
