//! What the user chose for a function. It is stored in the manifest.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Network;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    /// Without one, a folder has the default handler, and a container image its `CMD`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handler: Option<String>,
    pub memory_mib: u32,
    pub vcpus: u32,
    pub timeout_seconds: u32,
    pub environment: BTreeMap<String, String>,
    /// Debian packages, besides those of the base image.
    pub packages: Vec<String>,
    pub network: Option<Network>,
    /// Under the daemon, every request gets a clone of its own.
    pub fresh: bool,
    /// Under the daemon, the most requests that run at once.
    pub concurrency: Option<NonZeroU32>,
}

impl Default for Config {
    fn default() -> Self {
        let (environment, packages) = Default::default();
        Self {
            handler: None,
            memory_mib: 512,
            vcpus: 1,
            timeout_seconds: 30,
            environment,
            packages,
            network: None,
            fresh: false,
            concurrency: None,
        }
    }
}

impl Config {
    const DEFAULT_HANDLER: &str = "app.handler";
    pub const MEMORY_MIB: std::ops::RangeInclusive<u32> = 160..=65536;
    pub const VCPUS: std::ops::RangeInclusive<u32> = 1..=32;
    pub const TIMEOUT_SECONDS: std::ops::RangeInclusive<u32> = 1..=900;
    const MAX_ENVIRONMENT_BYTES: usize = 32 << 10;
    const MAX_ALLOWED: usize = 64;

    pub(crate) fn handler(&self) -> &str {
        self.handler.as_deref().unwrap_or(Self::DEFAULT_HANDLER)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.into())
    }

    pub fn validate(&self) -> std::result::Result<(), String> {
        let numbers = [
            ("memory in MiB", self.memory_mib, Self::MEMORY_MIB),
            ("number of vCPUs", self.vcpus, Self::VCPUS),
            ("timeout in seconds", self.timeout_seconds, Self::TIMEOUT_SECONDS),
        ];
        if let Some((what, value, range)) =
            numbers.iter().find(|(_, value, range)| !range.contains(value))
        {
            return Err(format!(
                "the {what} is {value}, and must be from {} to {}",
                range.start(),
                range.end()
            ));
        }
        if self.handler().len() > 256 || self.handler().contains('\0') {
            return Err("a handler has at most 256 bytes, and no NUL".into());
        }
        let unusable = |(name, value): &(&String, &String)| {
            name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')
        };
        if let Some((name, _)) = self.environment.iter().find(unusable) {
            return Err(format!("the environment variable {name:?} has an unusable name or value"));
        }
        if self.environment.iter().map(|(k, v)| k.len() + v.len()).sum::<usize>()
            > Self::MAX_ENVIRONMENT_BYTES
        {
            return Err(format!(
                "the environment is over the limit of {} bytes",
                Self::MAX_ENVIRONMENT_BYTES
            ));
        }
        if self.network.as_ref().is_some_and(|network| network.allow.len() > Self::MAX_ALLOWED) {
            return Err(format!("an allow list has at most {} entries", Self::MAX_ALLOWED));
        }
        let is_package = |name: &str| {
            let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
            name.starts_with(allowed) && name.chars().all(|c| allowed(c) || "+-.".contains(c))
        };
        match self.packages.iter().find(|name| !is_package(name)) {
            Some(name) => Err(format!("{name:?} is not the name of a Debian package")),
            None => Ok(()),
        }
    }
}
