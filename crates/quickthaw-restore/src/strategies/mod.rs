//! The strategies. A new one is a file here and a line in [`ALL`].

mod auto;
mod definition;
mod faasnap;
mod reap;
mod settings;
mod snapbpf;
mod stock;

use std::fmt;
use std::str::FromStr;

use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::OrLog;

pub use self::auto::{AutoSettings, Choice, FramesForFaults};
use self::definition::Definition;
use self::settings::{InvalidValue, Settings};
use crate::error::{Error, Result};
use crate::recipe::Recipe;
use crate::record::Recording;
use crate::snapshot::Snapshot;

static ALL: [&dyn Definition; 6] =
    [&stock::Lazy, &stock::Cached, &reap::Reap, &faasnap::FaaSnap, &snapbpf::SnapBpf, &auto::Auto];

/// A strategy as users write it: `NAME[,SETTING=VALUE]...`.
#[derive(Clone, Debug)]
pub struct Strategy {
    definition: &'static dyn Definition,
    settings: Settings,
}

impl Strategy {
    pub fn name(&self) -> &'static str {
        self.definition.name()
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        ALL.iter().map(|definition| definition.name())
    }

    /// The recording that this strategy makes on its first use, if `snapshot` still lacks it.
    pub fn missing_recording(&self, snapshot: &Snapshot) -> Option<Recording> {
        let recording = self.definition.own_recording(&self.settings);
        recording
            .filter(|&recording| snapshot.profile(recording).or_log("use a recording").is_none())
    }

    /// Says why the strategy cannot run on this host, before any work is done for it.
    pub fn check_host(&self) -> Result<()> {
        self.definition.check_host().map_err(|cause| self.cannot_run(cause))
    }

    /// Does what comes before a request: packs files, measures the disk, or fills the page cache.
    pub fn prepare(&self, snapshot: &Snapshot) -> Result<()> {
        self.definition.prepare(snapshot, &self.settings)
    }

    /// Whether the strategy is defined by having all files in the page cache.
    pub fn starts_cached(&self) -> bool {
        self.definition.starts_cached()
    }

    pub fn recipe(&self, snapshot: &Snapshot) -> Result<Recipe> {
        self.definition.recipe(snapshot, &self.settings)
    }

    /// The same with `profile` in place of the main one. It may be of any snapshot of this size.
    pub fn recipe_from(&self, snapshot: &Snapshot, profile: &Profile) -> Result<Recipe> {
        self.definition.recipe_from(snapshot, profile, &self.settings)
    }

    /// Names the strategy in an error of its restore, if another strategy would not have met it.
    pub fn blame(&self, error: Error) -> Error {
        match error {
            Error::Vm(cause @ quickthaw_vm::Error::PtraceForbidden(_)) => self.cannot_run(cause),
            other => other,
        }
    }

    fn cannot_run(&self, cause: quickthaw_vm::Error) -> Error {
        Error::CannotRun { strategy: self.to_string(), cause }
    }
}

impl Default for Strategy {
    fn default() -> Self {
        Self { definition: &auto::Auto, settings: Settings::default() }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ParseStrategyError {
    #[error("the strategies are {}", Vec::from_iter(Strategy::names()).join(", "))]
    UnknownName,
    #[error("{strategy} has no setting {setting:?}; it has [{}]", known.join(", "))]
    UnknownSetting { strategy: &'static str, setting: String, known: Vec<&'static str> },
    #[error(transparent)]
    Value(#[from] InvalidValue),
}

impl FromStr for Strategy {
    type Err = ParseStrategyError;

    fn from_str(text: &str) -> std::result::Result<Self, ParseStrategyError> {
        let mut parts = text.split(',');
        let name = parts.next().unwrap_or_default();
        let definition = ALL.iter().find(|definition| definition.name() == name);
        let definition = *definition.ok_or(ParseStrategyError::UnknownName)?;
        let known = definition.settings();
        let mut settings = Settings::default();
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            let Some(&setting) = known.iter().find(|setting| setting.name() == key) else {
                return Err(ParseStrategyError::UnknownSetting {
                    strategy: definition.name(),
                    setting: key.to_owned(),
                    known: known.iter().map(|setting| setting.name()).collect(),
                });
            };
            settings.set(setting, value)?;
        }
        Ok(Self { definition, settings })
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.name(), self.settings)
    }
}
