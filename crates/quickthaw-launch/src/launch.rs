//! What happens between `quickthaw run` and the program's `exec`, and what the helper then does.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use quickthaw_sys::envelope::{self, Format};
use rustix::process::{PTracer, Pid, getpid, set_ptracer};

use crate::claim::Claim;
use crate::learned::{Launch, Learned};
use crate::process::Process;
use crate::program::Subject;
use crate::record::{self, Limits};
use crate::store::Store;
use crate::sys::{ptrace, spawn};
use crate::{disks, replay};

/// The longest that a program waits for its recorder to attach.
const ATTACH_PATIENCE: Duration = Duration::from_secs(5);
/// The longest that a program waits for a sorted prefetch.
const SORTED_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Options {
    /// Absent where there is no home folder.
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
pub enum Setback {
    #[error("ignoring the profile {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: envelope::Error },
    #[error("cannot write the profile {}: {cause}", path.display())]
    Unwritable { path: PathBuf, cause: io::Error },
    #[error("not recording: there is no home folder; set QUICKTHAW_HOME or pass --profile")]
    Homeless,
    #[error("not recording: another launch is recording this profile")]
    Busy,
    #[error("not recording: {0}")]
    NoRecorder(String),
    #[error("cannot start the prefetcher: {0}")]
    NoHelper(#[from] io::Error),
}

/// Starts whatever the launch of `subject` needs. The caller has one thread, and execs next.
pub fn prepare(subject: Subject, options: Options) -> Result<(), Setback> {
    let path = match (&options.profile, &options.store) {
        (Some(named), _) => std::path::absolute(named)?,
        (None, Some(store)) => store.path_of(&subject.name()),
        (None, None) => return Err(Setback::Homeless),
    };
    let (known, damage) = match Learned::load(&path) {
        Ok(known) => (Some(known), None),
        Err(cause) if cause.is_not_found() => (None, None),
        Err(cause) => (None, Some(cause)),
    };
    // A mistyped --profile must not cost somebody a file, so only a damaged profile is replaced.
    let is_foreign = options.profile.is_some()
        && match damage {
            Some(envelope::Error::Version { .. }) => !options.record_afresh,
            Some(envelope::Error::Magic(_) | envelope::Error::Io(_)) => true,
            _ => false,
        };
    let unreadable = damage.map(|cause| Setback::Unreadable { path: path.clone(), cause });
    if is_foreign {
        return unreadable.map_or(Ok(()), Err);
    }
    let program = Process::this()?;
    let mut helper = Helper { subject, options, path, known, program, claim: None };
    let claimed = helper.claim_if_recording();
    let started = helper.start();
    // Freeing a large profile, after a fork, would only delay the exec.
    std::mem::forget(helper);
    unreadable.map_or(Ok(()), Err).and(claimed).and(started)
}

struct Helper {
    subject: Subject,
    options: Options,
    path: PathBuf,
    known: Option<Learned>,
    program: Process,
    /// Held if this launch is to be recorded.
    claim: Option<Claim>,
}

impl Helper {
    /// Whether there is nothing usable to add this launch to.
    fn starts_over(&self) -> bool {
        self.options.record_afresh || self.known.is_none()
    }

    fn claim_if_recording(&mut self) -> Result<(), Setback> {
        if !self.starts_over() && !self.known.as_ref().is_some_and(Learned::wants_recording) {
            return Ok(());
        }
        let store = self.options.store.as_ref().filter(|_| self.options.profile.is_none());
        if self.options.record_afresh {
            Claim::wait_for(&self.path, Instant::now() + Duration::from_secs(1));
        }
        match store.map_or(Ok(()), Store::create).and_then(|()| Claim::take(&self.path)) {
            Ok(None) if self.options.record_afresh => return Err(Setback::Busy),
            Ok(claim) => self.claim = claim,
            Err(cause) if self.starts_over() => {
                return Err(Setback::Unwritable { path: self.path.clone(), cause });
            }
            // A profile in a read-only image is used as it is.
            Err(_) => {}
        }
        Ok(())
    }

    /// Forks the helper, and waits for as long as the program must not start.
    fn start(&self) -> Result<(), Setback> {
        if self.known.is_none() && self.claim.is_none() {
            return Ok(());
        }
        let (mut ours, theirs) = UnixStream::pair()?;
        let mut keep = vec![theirs.as_raw_fd(), self.program.descriptor()];
        keep.extend(self.claim.as_ref().map(Claim::descriptor));
        spawn::detached(&keep, || self.work(theirs))?;
        if self.claim.is_none() && !self.options.sorted {
            return Ok(());
        }
        let patience = if self.options.sorted { SORTED_PATIENCE } else { ATTACH_PATIENCE };
        ours.set_read_timeout(Some(patience))?;
        let mut pid = [0; 4];
        ours.read_exact(&mut pid)?;
        // Yama lets only ancestors trace a process, unless it names another.
        let tracer = Pid::from_raw(i32::from_ne_bytes(pid)).filter(|_| self.claim.is_some());
        let named = tracer.is_some_and(|tracer| set_ptracer(PTracer::ProcessID(tracer)).is_ok());
        let mut complaint = String::new();
        let heard = ours.write_all(b"!").and_then(|()| ours.read_to_string(&mut complaint));
        if named {
            set_ptracer(PTracer::None).ok();
        }
        if heard? == 0 { Ok(()) } else { Err(Setback::NoRecorder(complaint)) }
    }

    /// The helper's life. The program starts when `gate` is closed, if it waits at all.
    fn work(&self, mut gate: UnixStream) {
        ptrace::hold_child_signals();
        if self.claim.is_some() || self.options.sorted {
            let pid = getpid().as_raw_nonzero().get().to_ne_bytes();
            gate.write_all(&pid).and_then(|()| gate.read_exact(&mut [0])).ok();
        }
        let mut to_replay = self.known.as_ref();
        if let Some(known) = to_replay.take_if(|_| self.options.sorted) {
            replay::sorted(known, &self.program);
        }
        let replay = || to_replay.map(|known| replay::beside(known, &self.program));
        let Some(claim) = &self.claim else {
            drop(gate);
            replay();
            return self.mark_if_outdated();
        };
        thread::scope(|scope| {
            // Without a thread for it, the launch is only recorded.
            thread::Builder::new().spawn_scoped(scope, replay).ok();
            self.record(gate, claim);
            claim.release();
        });
    }

    fn record(&self, gate: UnixStream, claim: &Claim) {
        let started = SystemTime::now();
        // Whoever asks for a recording expects to find it when the command returns.
        let asked = self.options.record_afresh || self.options.profile.is_some();
        let hold_exit = asked && self.starts_over();
        let known = self.known.as_ref().filter(|_| !self.options.record_afresh);
        record::session(&self.program, self.options.limits, hold_exit, gate, |profile| {
            let launch = Launch { subject: self.subject.clone(), profile, started };
            let mut learned = Learned::from_launch(launch, known);
            let store = self.options.store.as_ref();
            learned.disk = store.and_then(|store| disks::measure_once(store, &learned.profile));
            // Nobody is left to tell. The next launch finds no profile, and tries again.
            claim.save(&learned).ok();
        });
    }

    fn mark_if_outdated(&self) {
        rustix::process::nice(19).ok();
        let Some(known) = self.known.as_ref().filter(|known| !known.outdated) else { return };
        let folder = self.path.parent().unwrap_or(&self.path);
        if rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
            && known.needs_refresh()
            && let Ok(Some(claim)) = Claim::take(&self.path)
        {
            // It may have been deleted or recorded again since this launch read it.
            if let Some(mut stored) = Learned::load(&self.path).ok().filter(|now| now == known) {
                stored.outdated = true;
                claim.save(&stored).ok();
            }
            claim.release();
        }
    }
}
