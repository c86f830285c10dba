//! A folder on disk with a Quickthaw home of its own, and shell scripts that run in it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use quickthaw_launch::lock::ProfileLock;
use quickthaw_launch::profile::ProgramProfile;
use quickthaw_prefetch::PageSet;
use quickthaw_prefetch::cache::{self, Residency};
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::envelope::Format;
use tempfile::TempDir;

pub const QUICKTHAW: &str = env!("CARGO_BIN_EXE_quickthaw");
pub const LAUNCHER: &str = env!("CARGO_BIN_EXE_quickthaw-run");
pub const MIB: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorder {
    Ebpf,
    Ptrace,
}

/// Makes a test for each recorder of a function that takes a [`Sandbox`].
macro_rules! with_each_recorder {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::sandbox::{Recorder, Sandbox};

            #[test]
            fn ptrace() {
                super::$test(&Sandbox::with(Recorder::Ptrace));
            }

            #[test]
            #[ignore = "needs root"]
            fn root_ebpf() {
                super::$test(&Sandbox::with(Recorder::Ebpf));
            }
        }
    )*};
}
pub(crate) use with_each_recorder;

pub struct Sandbox {
    folder: TempDir,
    pub recorder: Recorder,
}

impl Sandbox {
    pub fn new() -> Self {
        Self::with(Recorder::Ptrace)
    }

    pub fn with(recorder: Recorder) -> Self {
        let parent = Path::new(env!("CARGO_TARGET_TMPDIR")).canonicalize().unwrap();
        Self { folder: tempfile::tempdir_in(parent).unwrap(), recorder }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, bytes: usize) {
        fs::create_dir_all(self.path(&name).parent().unwrap()).unwrap();
        fs::write(self.path(name), vec![7; bytes]).unwrap();
    }

    /// In `script`, `$Q` is Quickthaw, `$RUN` its launcher, and `$AS` takes away what eBPF needs.
    pub fn shell(&self, script: &str) -> Command {
        let is_root = std::os::unix::fs::MetadataExt::uid(&self.path("").metadata().unwrap()) == 0;
        let drops = is_root && self.recorder == Recorder::Ptrace;
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.path("")).stdin(Stdio::null());
        shell.env("AS", if drops { "setpriv --bounding-set=-all" } else { "" });
        shell.env("Q", QUICKTHAW).env("RUN", LAUNCHER).env("QUICKTHAW_HOME", self.path("home"));
        shell.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        shell
    }

    pub fn output(&self, script: &str) -> Output {
        self.shell(script).output().unwrap()
    }

    /// The standard output of a script that must succeed without a word on standard error.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.output(script);
        assert!(output.status.success() && output.stderr.is_empty(), "{script}: {output:?}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Launches `command` with the profile `p`, and waits until any recording is saved.
    #[track_caller]
    pub fn launch(&self, command: &str) -> String {
        let stdout = self.run(&format!(r#"$AS "$RUN" --profile p {command}"#));
        ProfileLock::wait_for(&self.path("p"), Instant::now() + TIMEOUT);
        stdout
    }

    /// Launches `command` until it is no longer recorded.
    pub fn learn(&self, command: &str) {
        (0..3).for_each(|_| _ = self.launch(command));
        assert!(!self.learned().wants_recording());
    }

    pub fn learned(&self) -> ProgramProfile {
        ProgramProfile::load(&self.path("p")).unwrap()
    }

    pub fn profile(&self) -> Profile {
        let profile = self.learned().profile;
        assert_eq!(profile.recorder, format!("{:?}", self.recorder).to_lowercase());
        profile
    }

    pub fn recorded_pages(&self, name: impl AsRef<Path>) -> PageSet {
        let (profile, path) = (self.profile(), self.path(name));
        let number = profile.files.iter().position(|record| record.name() == path);
        number
            .map(|number| profile.pages_of(quickthaw_prefetch::FileId::new(number)))
            .unwrap_or_default()
    }

    pub fn evict(&self, name: impl AsRef<Path>) {
        cache::evict(&File::open(self.path(name)).unwrap()).unwrap();
    }

    pub fn cached_pages(&self, name: impl AsRef<Path>) -> PageSet {
        Residency::of(&File::open(self.path(name)).unwrap()).unwrap().all().unwrap()
    }

    /// Runs `prefix` on a program that reads nothing, until the replay has made `loaded` true.
    #[track_caller]
    pub fn replay_until(&self, prefix: &str, loaded: impl FnMut() -> bool) {
        self.idle_until(&format!(r#"{prefix} "$RUN" --profile p -- cat"#), loaded);
    }

    /// Keeps the input of `script` open until `loaded` is true.
    #[track_caller]
    pub fn idle_until(&self, script: &str, loaded: impl FnMut() -> bool) {
        let mut idle = self.shell(script).stdin(Stdio::piped()).spawn().unwrap();
        eventually(loaded);
        assert!(idle.wait().unwrap().success());
    }
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "it did not happen in {TIMEOUT:?}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
