//! What happens between `quickthaw run` and the program's `exec`, and what the helper then does.
#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use quickthaw_sys::capabilities::drop_file_capabilities;
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, ptrace};
use rustix::process::{PTracer, Pid, getpid, set_ptracer};
use tracing::{Level, debug};

use crate::lock::ProfileLock;
use crate::process::Process;
use crate::profile::{Launch, ProgramProfile};
use crate::program::ProgramKey;
use crate::record::{self, Limits};
use crate::store::Store;
use crate::sys::spawn;
use crate::{disks, replay};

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

/// Starts whatever the launch of `key` needs. The caller execs next.
///
/// # Safety
/// The process must have one thread, since the helper is forked from it.
pub unsafe fn prepare(key: ProgramKey, options: Options) -> Result<(), Warning> {
    let path = match (&options.profile, &options.store) {
        (Some(named), _) => std::path::absolute(named)?,
        (None, Some(store)) => store.path_of(&key.name()),
        (None, None) => return Err(Warning::NoHome),
    };
    let (known, damage) = match ProgramProfile::load(&path) {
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
    let mut helper = Helper { key, options, path, known, program, lock: None };
    let locked = helper.lock_if_recording();
    // SAFETY: the caller has one thread.
    let started = unsafe { helper.start() };
    // Freeing a large profile, after a fork, would only delay the exec.
    std::mem::forget(helper);
    unreadable.map_or(Ok(()), Err).and(locked).and(started)
}

struct Helper {
    key: ProgramKey,
    options: Options,
    path: PathBuf,
    known: Option<ProgramProfile>,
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
        let store = self.options.store.as_ref().filter(|_| self.options.profile.is_none());
        if self.options.record_afresh {
            ProfileLock::wait_for(&self.path, Instant::now() + Duration::from_secs(1));
        }
        match store.map_or(Ok(()), Store::create).and_then(|()| ProfileLock::take(&self.path)) {
            Ok(None) if self.options.record_afresh => return Err(Warning::Busy),
            Ok(None) => debug!("another launch is being recorded, so this one is not"),
            Ok(lock) => self.lock = lock,
            Err(cause) if self.starts_over() => {
                return Err(Warning::Unwritable { path: self.path.clone(), cause });
            }
            // Such as a profile in a read-only image.
            Err(cause) => debug!(%cause, "the profile cannot be written, so it is used as it is"),
        }
        Ok(())
    }

    /// Forks the helper, and waits for as long as the program must not start.
    ///
    /// # Safety
    /// The process must have one thread.
    unsafe fn start(&self) -> Result<(), Warning> {
        if self.known.is_none() && self.lock.is_none() {
            return Ok(());
        }
        let (mut ours, theirs) = UnixStream::pair()?;
        let mut keep = vec![theirs.as_raw_fd(), self.program.descriptor()];
        keep.extend(self.lock.as_ref().map(ProfileLock::descriptor));
        // With stderr open, the helper delays a reader's end of file. Only `--verbose` is worth that.
        keep.extend(tracing::enabled!(Level::DEBUG).then_some(libc::STDERR_FILENO));
        // SAFETY: the caller has one thread, and the helper's descriptors are all in `keep`.
        unsafe { spawn::detached(&keep, || self.work(theirs)) }?;
        if self.lock.is_none() && !self.options.sorted {
            return Ok(());
        }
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
    fn work(&self, mut gate: UnixStream) {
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
        let mut to_replay = self.known.as_ref();
        if let Some(known) = to_replay.take_if(|_| self.options.sorted) {
            replay::sorted(known, &self.program);
        }
        let replay = || to_replay.map(|known| replay::beside(known, &self.program));
        let Some(lock) = &self.lock else {
            drop(gate);
            replay();
            return self.mark_if_outdated();
        };
        thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, replay).or_log("replay while recording");
            self.record(gate, lock);
            lock.release();
        });
    }

    fn record(&self, gate: UnixStream, lock: &ProfileLock) {
        let started = SystemTime::now();
        // Whoever asks for a recording expects to find it when the command returns.
        let asked = self.options.record_afresh || self.options.profile.is_some();
        let hold_exit = asked && self.starts_over();
        let known = self.known.as_ref().filter(|_| !self.options.record_afresh);
        record::session(&self.program, self.options.limits, hold_exit, gate, |profile| {
            let launch = Launch { key: self.key.clone(), profile, started };
            let mut merged = ProgramProfile::from_launch(launch, known);
            let store = self.options.store.as_ref();
            merged.disk = store.and_then(|store| disks::measure_once(store, &merged.profile));
            // Nobody is left to tell. The next launch finds no profile, and tries again.
            if lock.save(&merged).or_log("save the profile").is_some() {
                debug!(
                    launches = merged.profile.runs,
                    bytes = merged.profile.bytes(),
                    "saved the profile"
                );
            }
        });
    }

    fn mark_if_outdated(&self) {
        rustix::process::nice(19).or_log("lower the helper's priority");
        let Some(known) = self.known.as_ref().filter(|known| !known.outdated) else { return };
        let dir = self.path.parent().unwrap_or(&self.path);
        if rustix::fs::access(dir, rustix::fs::Access::WRITE_OK).is_ok()
            && known.needs_refresh()
            && let Ok(Some(lock)) = ProfileLock::take(&self.path)
        {
            // It may have been deleted or recorded again since this launch read it.
            if let Some(mut stored) =
                ProgramProfile::load(&self.path).ok().filter(|now| now == known)
            {
                stored.outdated = true;
                debug!("the profile is outdated, so the next launch is recorded");
                lock.save(&stored).or_log("mark the profile as outdated");
            }
            lock.release();
        }
    }
}
