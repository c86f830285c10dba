//! The command to launch, and where it is launched.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use quickthaw_replay::key::{Context, Key};
use quickthaw_replay::paths;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Program {
    /// The program as it was named, then its arguments.
    pub command: Vec<OsString>,
}

impl Program {
    pub(crate) fn words(&self) -> Vec<Vec<u8>> {
        self.command.iter().map(|word| word.as_bytes().to_vec()).collect()
    }

    /// Becomes the program. Returns only if that fails.
    pub fn exec(&self) -> io::Error {
        crate::sys::inherited::exec(&self.command)
    }
}

/// What a profile is about, as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgramKey {
    #[serde(with = "serde_bytes")]
    pub(crate) executable: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub(crate) script: Vec<u8>,
}

impl From<Key> for ProgramKey {
    fn from(Key { executable, script, .. }: Key) -> Self {
        Self { executable, script }
    }
}

impl ProgramKey {
    pub fn executable(&self) -> &Path {
        as_path(&self.executable)
    }

    /// The file, module, code or subcommand that the executable was asked to run.
    pub fn script(&self) -> Option<&OsStr> {
        (!self.script.is_empty()).then(|| OsStr::from_bytes(&self.script))
    }

    /// A short name that is safe in a path and on a command line.
    pub fn name(&self) -> String {
        let Self { executable, script } = self.clone();
        Key { executable, script, is_subcommand: false }.name()
    }
}

/// The folders that a profile's paths may move with. One that is unknown is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Places {
    #[serde(with = "serde_bytes")]
    working: Vec<u8>,
    #[serde(with = "serde_bytes")]
    home: Vec<u8>,
    #[serde(with = "serde_bytes")]
    profile: Vec<u8>,
}

impl Places {
    /// As the launcher sees them, which looks no further than the variable `HOME`.
    pub(crate) fn here() -> Self {
        let working = env::current_dir().unwrap_or_default().into_os_string().into_vec();
        let home = env::var_os("HOME").unwrap_or_default().into_vec();
        Self { working, home: home.strip_suffix(b"/").unwrap_or(&home).into(), profile: Vec::new() }
    }

    pub(crate) fn with_profile(self, path: &Path) -> Self {
        Self { profile: paths::parent(path.as_os_str().as_bytes()).into(), ..self }
    }

    pub(crate) fn as_bytes(&self) -> [&[u8]; 3] {
        [&self.working, &self.home, &self.profile]
    }

    pub(crate) fn context<'a>(&'a self, path: Option<&'a OsStr>) -> Context<'a> {
        Context { path: path.map(OsStr::as_bytes), working: &self.working, home: &self.home }
    }
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The executables that `name` can stand for, in the order of `PATH`.
pub(crate) fn candidates(name: &OsStr) -> impl Iterator<Item = PathBuf> {
    let (places, path) = (Places::here(), env::var_os("PATH"));
    let context = places.context(path.as_deref());
    let found = paths::executables(name.as_bytes(), context.path, context.working);
    found.map(|path| as_path(&path).to_owned()).collect::<Vec<_>>().into_iter()
}
