//! Timing a user's own program: cold, warm and accelerated.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use quickthaw_prefetch::cache;
use quickthaw_prefetch::profile::Profile;
use quickthaw_replay::files::is_cached;
use quickthaw_sys::capabilities::restore_environment;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{Hint, Hinted, OrLog};
use tempfile::TempDir;

use crate::files::open_stored;
use crate::lock::ProfileLock;
use crate::profile::{LAUNCHES_TO_LEARN, ProgramProfile};
use crate::program::Program;
use crate::timeline::Timeline;
use crate::wrapper;

const DROP_CACHES: &str = "/proc/sys/vm/drop_caches";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run {}", .0.display())]
    Start(PathBuf, #[source] io::Error),
    #[error("the program failed ({0})")]
    Failed(ExitStatus),
    #[error("the launch could not be recorded")]
    NotRecorded,
    #[error("none of the program's files can be evicted from the page cache")]
    AlwaysWarm,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        Some(Hint::new(match self {
            Self::Failed(_) => "run it by itself to see its output",
            Self::NotRecorded => "`quickthaw -v run --record` tells why",
            Self::AlwaysWarm => {
                "stop other processes that use them; files on tmpfs are always warm"
            }
            Self::Start(..) | Self::Io(_) => return None,
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Cold,
    Warm,
    Accelerated,
}

impl Start {
    /// In this order, the warm launch follows one that read its files in the ordinary way.
    pub const ALL: [Self; 3] = [Self::Cold, Self::Warm, Self::Accelerated];
}

/// A program with a freshly learned profile of its own. The user's profiles are not touched.
#[derive(Debug)]
pub struct Experiment {
    program: Program,
    launcher: Vec<OsString>,
    dir: TempDir,
    profile: Profile,
    /// Whether all caches are dropped, dentries and inodes too, or only the program's pages.
    drops_all_caches: bool,
    /// The part of the profile that eviction really removes. Other processes hold the rest.
    pub evicted_share: f64,
}

impl Experiment {
    pub fn prepare(program: Program, quickthaw: &Path, drop_all: bool) -> Result<Self, Error> {
        let mut experiment = Self {
            program,
            launcher: wrapper::launcher(quickthaw),
            dir: tempfile::tempdir()?,
            profile: Profile::default(),
            drops_all_caches: drop_all,
            evicted_share: 0.0,
        };
        experiment.launch(Start::Warm)?;
        for _ in 0..LAUNCHES_TO_LEARN {
            experiment.launch(Start::Accelerated)?;
            ProfileLock::wait_for(
                &experiment.profile_path(),
                Instant::now() + Duration::from_secs(30),
            );
        }
        let stored = ProgramProfile::load(&experiment.profile_path()).or_log("read the profile");
        experiment.profile = stored.ok_or(Error::NotRecorded)?.profile;
        experiment.evict()?;
        experiment.evicted_share = experiment.uncached_share();
        if experiment.evicted_share > 0.0 { Ok(experiment) } else { Err(Error::AlwaysWarm) }
    }

    pub fn time(&self, start: Start) -> Result<Duration, Error> {
        self.set_caches(start)?;
        self.launch(start)
    }

    /// A launch of its own, because watching takes CPU time.
    pub fn watch(&self, start: Start) -> Result<Timeline, Error> {
        self.set_caches(start)?;
        let (timeline, launched) = Timeline::during(|| self.launch(start))?;
        launched.map(|_| timeline)
    }

    fn profile_path(&self) -> PathBuf {
        self.dir.path().join("profile")
    }

    fn set_caches(&self, start: Start) -> io::Result<()> {
        if start != Start::Warm {
            self.evict()?;
        }
        // Enough for large readahead, and for the program's own memory.
        cache::prime_free_memory((128 << 20) + 3 * self.profile.bytes());
        Ok(())
    }

    fn launch(&self, start: Start) -> Result<Duration, Error> {
        let mut words = self.program.command.clone();
        if start == Start::Accelerated {
            let options = ["--profile".into(), self.profile_path().into(), "--".into()];
            words.splice(..0, self.launcher.iter().cloned().chain(options));
        }
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        restore_environment(&mut command);
        let started = Instant::now();
        let status = command.status().map_err(|cause| Error::Start((&words[0]).into(), cause))?;
        if status.success() { Ok(started.elapsed()) } else { Err(Error::Failed(status)) }
    }

    fn evict(&self) -> io::Result<()> {
        // Readahead that the last launch set off would otherwise arrive after the eviction.
        std::thread::sleep(Duration::from_millis(50));
        if self.drops_all_caches {
            rustix::fs::sync();
            return std::fs::write(DROP_CACHES, "3").map_err(|error| {
                io::Error::new(error.kind(), format!("cannot write {DROP_CACHES}: {error}"))
            });
        }
        let files = self.profile.files.iter().filter_map(|record| open_stored(record.name()));
        files.into_iter().try_for_each(|(file, _)| cache::release(&file))
    }

    /// Judges each extent by its middle page.
    fn uncached_share(&self) -> f64 {
        let uncached = self.profile.extents.iter().filter(|extent| {
            let middle = extent.pages.start.midpoint(extent.pages.end);
            open_stored(self.profile.files[extent.file].name())
                .is_some_and(|(file, _)| !is_cached(&file, middle))
        });
        uncached.map(|extent| extent.pages.bytes()).sum::<u64>() as f64
            / self.profile.bytes().max(1) as f64
    }
}
