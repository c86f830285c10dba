//! What happens between `quickthaw run` and the program's `exec`, and what the helper then does.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

pub use quickthaw_replay::Doubt;
use quickthaw_replay::{Order, Replay};
use quickthaw_sys::capabilities::drop_file_capabilities;
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, ptrace};
use rustix::process::{PTracer, Pid, getpid, set_ptracer};
use tracing::{Level, debug};

use crate::lock::ProfileLock;
use crate::plan::Blocks;
use crate::process::Process;
use crate::profile::{Launch, ProgramProfile};
use crate::program::Program;
use crate::record::{self, Limits};
use crate::store::Store;
use crate::sys::spawn;
use crate::target::{Keeping, Target};
use crate::{disks, replay, review};

/// The longest that a program waits for its recorder to attach.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that a program waits for a sorted prefetch.
const SORTED_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Options {
    /// Absent where there is no home directory.
    pub store: Option<Store>,
    /// In place of the one in the store.
    pub profile: Option<PathBuf>,
    pub record_afresh: bool,
    /// Load in physical order, before the program starts.
    pub sorted: bool,
    pub limits: Limits,
}

/// Why a launch is not as fast as it could be. It goes ahead all the same.
#[derive(Debug, thiserror::Error)]
pub enum Warning {
    #[error("ignoring the profile {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: envelope::Error },
    #[error("cannot write the profile {}: {cause}", path.display())]
    Unwritable { path: PathBuf, cause: io::Error },
    #[error("not recording: there is no home directory; set QUICKTHAW_HOME or pass --profile")]
    NoHome,
    #[error("not recording: another launch is recording this profile")]
    Busy,
    #[error("not recording: {0}")]
    NoRecorder(String),
    #[error("cannot start the prefetcher: {0}")]
    NoHelper(#[from] io::Error),
}

impl Options {
    /// `None` if there is no such executable.
    fn target(&self, program: &Program) -> Result<Option<Target>, Warning> {
        let named = self.profile.clone().map(Keeping::Named);
        let keeping = named.or_else(|| self.store.clone().map(Keeping::In));
        Ok(Target::of(program, keeping.ok_or(Warning::NoHome)?))
    }
}

/// What the launcher's helper hands over when it doubts the profile of `program`.
pub fn review(program: &Program, options: &Options, doubt: Doubt) {
    drop_file_capabilities();
    if let Ok(Some(target)) = options.target(program) {
        review::review(&target, Some(doubt));
    }
}

/// Starts whatever the launch of `program` needs. The caller has one thread, and execs next.
pub fn prepare(program: &Program, options: Options) -> Result<(), Warning> {
    let Some(target) = options.target(program)? else { return Ok(()) };
    let path = &target.source;
    let (known, damage) = match ProgramProfile::load(path) {
        Ok(known) => (Some(known), None),
        Err(cause) if cause.is_not_found() => (None, None),
        Err(cause) => (None, Some(cause)),
    };
    match &known {
        Some(ProgramProfile { profile, outdated, .. }) => debug!(
            ?path,
            launches = profile.runs,
            files = profile.files.len(),
            bytes = profile.bytes(),
            lookups = profile.lookups.len(),
            outdated,
            "read the profile"
        ),
        None => debug!(?path, "there is no usable profile, so this launch is not accelerated"),
    }
    // A mistyped --profile must not cost somebody a file, so only a damaged profile is replaced.
    let is_foreign = options.profile.is_some()
        && match damage {
            Some(envelope::Error::Version { .. }) => !options.record_afresh,
            Some(envelope::Error::Magic(_) | envelope::Error::Io(_)) => true,
            _ => false,
        };
    let unreadable = damage.map(|cause| Warning::Unreadable { path: path.clone(), cause });
    if is_foreign {
        return unreadable.map_or(Ok(()), Err);
    }
    let program = Process::this()?;
    let mut relatives = target.relatives.iter().filter(|_| known.is_none());
    let relative =
        relatives.find_map(|path| Some((ProgramProfile::load(path).ok()?, path.clone())));
    // Freeing a large profile would only delay the exec, and a stuck thread may use it for ever.
    let helper =
        Box::leak(Box::new(Helper { target, options, known, relative, program, lock: None }));
    let locked = helper.lock_if_recording();
    let started = helper.start();
    unreadable.map_or(Ok(()), Err).and(locked).and(started)
}

struct Helper {
    target: Target,
    options: Options,
    known: Option<ProgramProfile>,
    /// Replayed while nothing is known.
    relative: Option<(ProgramProfile, PathBuf)>,
    program: Process,
    /// Held if this launch is to be recorded.
    lock: Option<ProfileLock>,
}

impl Helper {
    /// Whether there is nothing usable to add this launch to.
    fn starts_over(&self) -> bool {
        self.options.record_afresh || self.known.is_none()
    }

    fn lock_if_recording(&mut self) -> Result<(), Warning> {
        if !self.starts_over() && !self.known.as_ref().is_some_and(ProgramProfile::wants_recording)
        {
            return Ok(());
        }
        let Target { store, path, .. } = &self.target;
        if self.options.record_afresh {
            ProfileLock::wait_for(path, Instant::now() + Duration::from_secs(1));
        }
        match store.as_ref().map_or(Ok(()), Store::create).and_then(|()| ProfileLock::take(path)) {
            Ok(None) if self.options.record_afresh => return Err(Warning::Busy),
            Ok(None) => debug!("another launch is being recorded, so this one is not"),
            Ok(lock) => self.lock = lock,
            Err(cause) if self.starts_over() => {
                return Err(Warning::Unwritable { path: path.clone(), cause });
            }
            // Such as a profile in a read-only image.
            Err(cause) => debug!(%cause, "the profile cannot be written, so it is used as it is"),
        }
        Ok(())
    }

    /// Forks the helper, and waits for as long as the program must not start.
    fn start(&'static self) -> Result<(), Warning> {
        if self.known.is_none() && self.lock.is_none() {
            return Ok(());
        }
        let (ours, theirs) = UnixStream::pair()?;
        let mut ours = Some(ours);
        // With stderr open, the helper delays a reader's end of file. Only `--verbose` is worth that.
        spawn::detached(tracing::enabled!(Level::DEBUG), || {
            ours = None;
            self.work(theirs);
        })?;
        let Some(mut ours) = ours.filter(|_| self.lock.is_some() || self.options.sorted) else {
            return Ok(());
        };
        // The program would lose them anyway, and the helper cannot trace it until it has.
        drop_file_capabilities();
        let timeout = if self.options.sorted { SORTED_TIMEOUT } else { ATTACH_TIMEOUT };
        ours.set_read_timeout(Some(timeout))?;
        let mut pid = [0; 4];
        ours.read_exact(&mut pid)?;
        // Yama lets only ancestors trace a process, unless it names another.
        let tracer = Pid::from_raw(i32::from_ne_bytes(pid)).filter(|_| self.lock.is_some());
        let named = tracer.is_some_and(|tracer| set_ptracer(PTracer::ProcessID(tracer)).is_ok());
        let mut complaint = String::new();
        let heard = ours.write_all(b"!").and_then(|()| ours.read_to_string(&mut complaint));
        if named {
            set_ptracer(PTracer::None).or_log("withdraw the permission to trace");
        }
        debug!("the helper lets the program start");
        if heard? == 0 { Ok(()) } else { Err(Warning::NoRecorder(complaint)) }
    }

    /// The helper's life. The program starts when `gate` is closed, if it waits at all.
    fn work(&'static self, mut gate: UnixStream) {
        ptrace::hold_child_signals();
        if self.lock.is_none() {
            // Only recording needs any.
            drop_file_capabilities();
        }
        if self.lock.is_some() || self.options.sorted {
            let pid = getpid().as_raw_nonzero().get().to_ne_bytes();
            gate.write_all(&pid)
                .and_then(|()| gate.read_exact(&mut [0]))
                .or_log("hear from the program");
        }
        let order = if self.options.sorted { Order::Strict } else { Order::OfNeed };
        let replay = self.to_replay().and_then(|(known, source)| {
            replay::prepare(known, source, &self.target.places, order, &self.program)
        });
        let mut pending = replay;
        if let Some(replay) = pending.take_if(|_| self.options.sorted) {
            replay::run(replay, order);
        }
        let beside = move || {
            spawn::stop_preempting();
            pending.into_iter().for_each(|replay| replay::run(replay, order));
        };
        if let Some(lock) = &self.lock {
            thread::Builder::new().spawn(beside).or_log("replay while recording");
            self.record(gate, lock);
            return lock.release();
        }
        drop(gate);
        beside();
        rustix::process::nice(19).or_log("lower the helper's priority");
        let folder = self.target.path.with_file_name("");
        if rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok() {
            review::review(&self.target, replay.and_then(Replay::doubt));
        }
    }

    fn to_replay(&self) -> Option<(&ProgramProfile, &Path)> {
        let known = self.known.as_ref().map(|known| (known, &*self.target.source));
        known.or_else(|| self.relative.as_ref().map(|(known, path)| (known, &**path)))
    }

    fn record(&self, gate: UnixStream, lock: &ProfileLock) {
        let started = SystemTime::now();
        // Whoever asks for a recording expects to find it when the command returns.
        let asked = self.options.record_afresh || self.options.profile.is_some();
        let hold_exit = asked && self.starts_over();
        // Earlier launches' paths may be on a mount that hangs, so they are tried beside this one.
        let earlier = OnceLock::new();
        let find_earlier = || {
            let known = self.known.as_ref().filter(|_| !self.options.record_afresh);
            known.map(|known| known.moved_to(&self.target.places))
        };
        let save = |recording| {
            let Target { key, places, .. } = &self.target;
            let launch =
                Launch { key: key.clone().into(), places: places.clone(), recording, started };
            let known = earlier.get_or_init(find_earlier).as_ref();
            let mut merged = ProgramProfile::from_launch(launch, known);
            let store = self.options.store.as_ref();
            merged.disk = store.and_then(|store| disks::measure_once(store, &merged.profile));
            // Nobody is left to tell. The next launch finds no profile, and tries again.
            if lock.save(&merged, &Blocks::of(&merged.profile)).or_log("save the profile").is_some()
            {
                self.target.register();
                let (launches, bytes) = (merged.profile.runs, merged.profile.bytes());
                debug!(launches, bytes, lost_events = merged.lost_events, "saved the profile");
            }
        };
        let saves_promptly = || self.starts_over() || earlier.get().is_some();
        thread::scope(|scope| {
            let finder = thread::Builder::new();
            finder
                .spawn_scoped(scope, || earlier.get_or_init(find_earlier))
                .or_log("start a thread");
            record::session(
                &self.program,
                self.options.limits,
                hold_exit,
                gate,
                saves_promptly,
                save,
            );
        });
    }
}
