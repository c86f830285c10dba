//! What the user chose for a function. It is stored in the manifest.

use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32};
use std::ops::RangeInclusive;
use std::time::Duration;

use quickthaw_image::{DEFAULT_HANDLER, is_package_name};
use quickthaw_vm::network::Network;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    /// A deploy tells these two from a directory's files if they are not given, and stores its choice.
    /// A container image has no runtime, and its `CMD` for a handler.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub runtime: Option<String>,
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
    /// Sample events run only in clones that are thrown away.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub no_warm_up: bool,
    /// The snapshot is taken late even if its clones then share random generators.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub share_generators: bool,
    /// The function is an HTTP server, and listens here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<NonZeroU16>,
    /// For a server: the most requests that one guest has at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests_per_guest: Option<NonZeroU16>,
    /// For a server: what starts it, in place of what its files say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<String>,
    /// For a server: directories whose changes end with the guest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub scratch: Vec<String>,
    /// For a server: directories that lie on its volume.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub volumes: Vec<String>,
    /// The least size of that volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume_mib: Option<u32>,
    /// For a server: the time between `SIGTERM` and `SIGKILL`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop_seconds: Option<u32>,
    /// Its URL needs no secret.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub public: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidConfig {
    #[error("the {what} is {value}, and must be from {} to {}", .range.start(), .range.end())]
    OutOfRange { what: &'static str, value: u32, range: RangeInclusive<u32> },
    #[error("a handler has at most {} bytes, and no NUL", Config::MAX_HANDLER_BYTES)]
    Handler,
    #[error("the environment variable {0:?} has an unusable name or value")]
    Variable(String),
    #[error("the environment is over the limit of {} bytes", Config::MAX_ENVIRONMENT_BYTES)]
    EnvironmentTooLarge,
    #[error("an allow list has at most {} entries", Config::MAX_ALLOWED)]
    AllowListTooLong,
    #[error("{0:?} is not the name of a Debian package")]
    Package(String),
    #[error("only a server, which has a port, takes {0}")]
    NoServer(&'static str),
    #[error("a command has 1 to {} bytes, and no NUL", Config::MAX_TEXT_BYTES)]
    Command,
    #[error(
        "a server has at most {} writable paths, each of 1 to {} bytes and with no NUL",
        Config::MAX_WRITABLE_PATHS,
        Config::MAX_TEXT_BYTES
    )]
    WritablePaths,
    #[error("a server with a volume has one guest, so it cannot have a fresh one for each request")]
    FreshWithVolume,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            runtime: None,
            handler: None,
            memory_mib: 512,
            vcpus: 1,
            timeout_seconds: 30,
            environment: BTreeMap::new(),
            packages: Vec::new(),
            network: None,
            fresh: false,
            concurrency: None,
            no_warm_up: false,
            share_generators: false,
            port: None,
            requests_per_guest: None,
            command: None,
            scratch: Vec::new(),
            volumes: Vec::new(),
            volume_mib: None,
            stop_seconds: None,
            public: false,
        }
    }
}

impl Config {
    pub const MEMORY_MIB: RangeInclusive<u32> = 128..=65536;
    pub const VCPUS: RangeInclusive<u32> = 1..=32;
    pub const TIMEOUT_SECONDS: RangeInclusive<u32> = 1..=900;
    pub const VOLUME_MIB: RangeInclusive<u32> = 64..=quickthaw_image::volume::MAX_MIB;
    pub const DEFAULT_VOLUME_MIB: u32 = 1024;
    pub const STOP_SECONDS: RangeInclusive<u32> = 0..=120;
    const DEFAULT_STOP_SECONDS: u32 = 10;
    const MAX_TEXT_BYTES: usize = 4000;
    const MAX_WRITABLE_PATHS: usize = 32;
    const REQUESTS_PER_GUEST: RangeInclusive<u32> = 1..=1024;
    const DEFAULT_REQUESTS_PER_GUEST: u16 = 64;
    const MAX_ENVIRONMENT_BYTES: usize = 32 << 10;
    const MAX_HANDLER_BYTES: usize = 256;
    const MAX_ALLOWED: usize = 64;

    pub fn handler(&self) -> &str {
        self.handler.as_deref().unwrap_or(DEFAULT_HANDLER)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.into())
    }

    pub fn stop_time(&self) -> Duration {
        Duration::from_secs(self.stop_seconds.unwrap_or(Self::DEFAULT_STOP_SECONDS).into())
    }

    pub fn volume_mib(&self) -> u32 {
        self.volume_mib.unwrap_or(Self::DEFAULT_VOLUME_MIB)
    }

    pub fn is_server(&self) -> bool {
        self.port.is_some()
    }

    pub fn requests_per_guest(&self) -> u16 {
        match self.fresh || !self.is_server() {
            true => 1,
            false => self.requests_per_guest.map_or(Self::DEFAULT_REQUESTS_PER_GUEST, Into::into),
        }
    }

    pub fn validate(&self) -> Result<(), InvalidConfig> {
        for (what, value, range) in [
            ("memory in MiB", self.memory_mib, Self::MEMORY_MIB),
            ("volume's size in MiB", self.volume_mib(), Self::VOLUME_MIB),
            ("stop timeout in seconds", self.stop_seconds.unwrap_or(0), Self::STOP_SECONDS),
            ("number of vCPUs", self.vcpus, Self::VCPUS),
            ("timeout in seconds", self.timeout_seconds, Self::TIMEOUT_SECONDS),
            (
                "number of requests per guest",
                self.requests_per_guest().into(),
                Self::REQUESTS_PER_GUEST,
            ),
        ] {
            if !range.contains(&value) {
                return Err(InvalidConfig::OutOfRange { what, value, range });
            }
        }
        self.validate_server()?;
        if self.handler().len() > Self::MAX_HANDLER_BYTES || self.handler().contains('\0') {
            return Err(InvalidConfig::Handler);
        }
        for (name, value) in &self.environment {
            if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
                return Err(InvalidConfig::Variable(name.clone()));
            }
        }
        let sizes = self.environment.iter().map(|(name, value)| name.len() + value.len());
        if sizes.sum::<usize>() > Self::MAX_ENVIRONMENT_BYTES {
            return Err(InvalidConfig::EnvironmentTooLarge);
        }
        if self.network.as_ref().is_some_and(|network| network.allow.len() > Self::MAX_ALLOWED) {
            return Err(InvalidConfig::AllowListTooLong);
        }
        match self.packages.iter().find(|name| !is_package_name(name)) {
            Some(name) => Err(InvalidConfig::Package(name.clone())),
            None => Ok(()),
        }
    }

    fn validate_server(&self) -> Result<(), InvalidConfig> {
        for (what, is_given) in [
            ("several requests per guest", self.requests_per_guest.is_some()),
            ("a command", self.command.is_some()),
            ("scratch paths", !self.scratch.is_empty()),
            ("a volume", !self.volumes.is_empty() || self.volume_mib.is_some()),
            ("a stop timeout", self.stop_seconds.is_some()),
        ] {
            if is_given && !self.is_server() {
                return Err(InvalidConfig::NoServer(what));
            }
        }
        let is_usable = |text: &String| {
            (1..=Self::MAX_TEXT_BYTES).contains(&text.len()) && !text.contains('\0')
        };
        if !self.command.iter().all(is_usable) {
            return Err(InvalidConfig::Command);
        }
        let mut paths = self.scratch.iter().chain(&self.volumes);
        if paths.clone().count() > Self::MAX_WRITABLE_PATHS || !paths.all(is_usable) {
            return Err(InvalidConfig::WritablePaths);
        }
        Ok(())
    }
}
