//! What a function has besides its versions. Lambda's API sets these, and the head stores them.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use quickthaw_sys::unix_time;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::lambda::LambdaFields;
use crate::name::Name;

/// Every request reads the head.
pub(crate) const MAX_PROPERTIES_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Properties {
    /// The versions that Lambda calls published, each with its own description if it was given one.
    pub pinned: BTreeMap<u64, Option<String>>,
    pub aliases: BTreeMap<String, Alias>,
    /// By alias. The function's own are under the empty name.
    pub urls: BTreeMap<String, UrlSettings>,
    /// Statements by qualifier, like [`Self::urls`]. They are only kept, and given back.
    pub policies: BTreeMap<String, Vec<serde_json::Value>>,
    /// By qualifier too.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub event_settings: BTreeMap<String, EventSettings>,
    pub tags: BTreeMap<String, String>,
    pub concurrency: Concurrency,
    /// The last one, unless it has succeeded.
    pub update: Option<Update>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Alias {
    /// `None` follows the current version.
    pub version: Option<u64>,
    /// Another version, and the share of the requests that it gets.
    pub canary: Option<(u64, f64)>,
    pub description: String,
    pub revision: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UrlSettings {
    pub is_public: bool,
    /// Only kept: a response is streamed whenever its function streams it.
    pub streams: bool,
    pub cors: Option<Cors>,
    pub created_unix: u64,
    pub modified_unix: u64,
}

/// When an `Event` is given up. Lambda's defaults stand for what is not set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventSettings {
    pub max_retries: Option<u32>,
    pub max_age_seconds: Option<u32>,
    pub modified_unix: u64,
}

/// With the field names of Lambda's API.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Cors {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_credentials: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_headers: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_methods: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_origins: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expose_headers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concurrency {
    #[default]
    AsDeployed,
    Unlimited,
    /// Zero turns the function off.
    Limit(u32),
}

/// A build that goes on after its request has been answered. A function has one at a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update {
    pub id: u64,
    /// That of the version which it makes.
    pub number: u64,
    /// The function has no version yet.
    pub creates: bool,
    pub pins: bool,
    pub config: Config,
    pub lambda: LambdaFields,
    pub began_unix: u64,
    /// Its daemon keeps moving this on, so that others can tell when that has died.
    pub expires_unix: u64,
    pub failure: Option<String>,
}

/// Which version of a function is meant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Qualifier {
    #[default]
    Latest,
    Number(u64),
    Alias(String),
}

impl Properties {
    /// Whether the version must stay, however old it is.
    pub fn protects(&self, number: u64) -> bool {
        self.pinned.contains_key(&number) || self.aliases_of(number).next().is_some()
    }

    /// Removes what was set for an alias or a version that is gone.
    pub fn forget(&mut self, qualifier: &Qualifier) {
        let key = qualifier.key();
        self.urls.remove(&key);
        self.policies.remove(&key);
        self.event_settings.remove(&key);
    }

    pub fn aliases_of(&self, number: u64) -> impl Iterator<Item = &str> {
        let uses = move |alias: &Alias| {
            alias.version == Some(number) || alias.canary.is_some_and(|(other, _)| other == number)
        };
        self.aliases.iter().filter(move |(_, alias)| uses(alias)).map(|(name, _)| name.as_str())
    }

    /// The most requests that may run at once, for a version with this config.
    pub fn limit(&self, config: &Config) -> Option<u32> {
        match self.concurrency {
            Concurrency::AsDeployed => config.concurrency.map(NonZeroU32::get),
            Concurrency::Unlimited => None,
            Concurrency::Limit(limit) => Some(limit),
        }
    }

    pub fn running_update(&self) -> Option<&Update> {
        self.update.as_ref().filter(|update| update.failure().is_none())
    }

    /// The update was made from a version that is no longer current, so it would undo that change.
    pub(crate) fn overtake_update(&mut self) {
        let failure = Some("a deploy or a rollback has changed the function meanwhile".into());
        self.update = self.running_update().map(|update| Update { failure, ..update.clone() });
    }
}

impl Update {
    /// `None` while it is in progress.
    pub fn failure(&self) -> Option<&str> {
        let has_expired = unix_time().as_secs() > self.expires_unix;
        self.failure.as_deref().or(has_expired.then_some("the daemon that was building it stopped"))
    }
}

impl Qualifier {
    pub const LATEST: &str = "$LATEST";

    pub fn parse(text: &str) -> Self {
        match text.parse() {
            _ if text == Self::LATEST => Self::Latest,
            Ok(number) => Self::Number(number),
            Err(_) => Self::Alias(text.to_owned()),
        }
    }

    /// Its name in [`Properties::urls`] and [`Properties::policies`].
    pub fn key(&self) -> String {
        if *self == Self::Latest { String::new() } else { self.to_string() }
    }
}

impl Name {
    pub fn qualified_arn(&self, qualifier: &Qualifier) -> String {
        match qualifier {
            Qualifier::Latest => self.arn(),
            _ => format!("{}:{qualifier}", self.arn()),
        }
    }
}

impl From<Option<u64>> for Qualifier {
    fn from(number: Option<u64>) -> Self {
        number.map_or(Self::Latest, Self::Number)
    }
}

impl fmt::Display for Qualifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Latest => f.pad(Self::LATEST),
            Self::Number(number) => number.fmt(f),
            Self::Alias(alias) => alias.fmt(f),
        }
    }
}
