//! A strategy as users write it: `NAME[,SETTING=VALUE]...`.

use std::fmt;
use std::str::FromStr;

use crate::recipe::Recipe;
use crate::settings::Settings;
use crate::strategies::{ALL, Definition};
use crate::{Recording, Result, Snapshot};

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
        recording.filter(|&recording| snapshot.profile(recording).is_err())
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

    /// Names the strategy in an error of its restore, if another strategy would not have met it.
    pub fn blame(&self, error: crate::Error) -> crate::Error {
        match error {
            crate::Error::Vm(cause @ quickthaw_vm::Error::PtraceForbidden(_)) => {
                self.cannot_run(cause)
            }
            other => other,
        }
    }

    fn cannot_run(&self, cause: quickthaw_vm::Error) -> crate::Error {
        crate::Error::CannotRun { strategy: self.to_string(), cause }
    }
}

impl Default for Strategy {
    fn default() -> Self {
        Self { definition: &crate::strategies::auto::Auto, settings: Settings::default() }
    }
}

impl FromStr for Strategy {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let mut parts = text.split(',');
        let name = parts.next().unwrap_or_default();
        let definition =
            *ALL.iter().find(|definition| definition.name() == name).ok_or_else(|| {
                format!("the strategies are {}", Self::names().collect::<Vec<_>>().join(", "))
            })?;
        let mut settings = Settings::default();
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            let known = definition.settings();
            let setting = *known.iter().find(|setting| setting.name() == key).ok_or_else(|| {
                let names: Vec<_> = known.iter().map(|setting| setting.name()).collect();
                format!("{name} has no setting {key:?}; it has [{}]", names.join(", "))
            })?;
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
