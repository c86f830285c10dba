//! A deploy's `options` part, which the client writes and the daemon reads.

use std::collections::BTreeMap;

use quickthaw_store::Config;
use quickthaw_vm::choice::VmmChoice;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

/// Its field names, and so those of [`Config`], are public.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Options {
    #[serde(flatten)]
    pub config: Config,
    #[serde(default)]
    pub vmm: VmmChoice,
    /// A stored config may have fields of a later release, so it cannot refuse them itself.
    #[serde(flatten, skip_serializing)]
    unknown: BTreeMap<String, IgnoredAny>,
}

impl Options {
    pub fn new(config: Config, vmm: VmmChoice) -> Self {
        Self { config, vmm, unknown: BTreeMap::new() }
    }

    pub(crate) fn unknown_field(&self) -> Option<&str> {
        self.unknown.keys().next().map(String::as_str)
    }
}
