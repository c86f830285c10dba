//! Recording one launch: which pages and paths a process tree uses, and when it has started.

mod calls;
mod ebpf;
mod log;
mod mappings;
mod traced;

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use quickthaw_prefetch::profile::Profile;

use crate::process::Process;
use crate::ready;

/// How often the end of a launch is looked for.
const TICK: Duration = Duration::from_millis(5);

/// When a launch is over, if the program neither exits nor announces that it is ready.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub longest: Duration,
    /// The time without a page that is new to this launch.
    pub quiet: Duration,
}

/// Why a recording ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Exited,
    RunsOn,
}

trait Recorder {
    /// Records for about one [`TICK`].
    fn advance(&mut self) -> Option<Ending>;
    /// Grows with each page that is new to this launch.
    fn progress(&self) -> usize;
    fn finish(self: Box<Self>) -> Option<Profile>;
}

/// Records `program` until its launch is over, and hands the result to `save`.
///
/// `gate` is closed once the recorder is attached, or is told why none could be. With `hold_exit`,
/// the program's parent learns of its exit only after `save`.
pub(crate) fn session(
    program: &Process,
    limits: Limits,
    hold_exit: bool,
    mut gate: UnixStream,
    save: impl Fn(Profile) + Sync,
) {
    let mut listener = ready::Listener::bind(program.pid.as_raw_pid().unsigned_abs()).ok();
    let record = || {
        let mut recorder = match start_best(program, hold_exit) {
            Ok(recorder) => recorder,
            Err(reason) => return gate.write_all(reason.as_bytes()).ok().and(None),
        };
        drop(gate);
        let ending = watch(&mut *recorder, program, limits, listener.as_mut());
        let profile = recorder.finish()?;
        if ending == Ending::Exited {
            save(profile);
            return None;
        }
        Some(profile)
    };
    // Tracees are let go when this thread ends, so a program that runs on never waits for `save`.
    let unsaved = thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, record).ok()?.join().ok()?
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
    let (mut progress, mut progressed) = (0, started);
    loop {
        if let Some(ending) = recorder.advance() {
            return ending;
        }
        if recorder.progress() != progress {
            (progress, progressed) = (recorder.progress(), Instant::now());
        }
        if program.ends_within(Duration::ZERO) {
            return Ending::Exited;
        }
        if listener.as_mut().is_some_and(|listener| listener.was_told())
            || started.elapsed() >= limits.longest
            || progressed.elapsed() >= limits.quiet
        {
            return Ending::RunsOn;
        }
    }
}

fn start_best(program: &Process, hold_exit: bool) -> Result<Box<dyn Recorder>, String> {
    let pid = program.pid.as_raw_pid();
    let no_ebpf = match ebpf::Ebpf::start(pid, hold_exit) {
        Ok(recorder) => return Ok(Box::new(recorder)),
        Err(error) => error.to_string(),
    };
    // The verifier's refusal runs to many lines.
    let no_ebpf = no_ebpf.lines().next().unwrap_or_default();
    match traced::Traced::start(pid) {
        Ok(recorder) => Ok(Box::new(recorder)),
        Err(no_ptrace) => Err(format!("cannot use eBPF ({no_ebpf}) or ptrace ({no_ptrace})")),
    }
}
