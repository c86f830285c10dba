//! What listings say about functions, without opening any snapshot. The JSON field names are public.

use serde::{Deserialize, Serialize};

use crate::manifest::Manifest;
use crate::name::Name;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub name: Name,
    pub version: u64,
    pub created_unix: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runtime: Option<String>,
    pub handler: String,
    pub memory_mib: u32,
    pub vcpus: u32,
    pub timeout_seconds: u32,
    pub vmm: String,
    pub emulated: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub summary: Summary,
    pub is_container: bool,
}

/// One function's published versions.
#[derive(Clone, Debug)]
pub struct Listing {
    pub current: Listed,
    /// In ascending order, with the current one.
    pub versions: Vec<Listed>,
}

impl Summary {
    pub fn of(manifest: &Manifest) -> Self {
        let config = &manifest.config;
        Self {
            name: manifest.name.clone(),
            version: manifest.version,
            created_unix: manifest.created_unix,
            runtime: config.runtime.clone(),
            handler: match manifest.is_container() {
                true => manifest.entry.command.join(" "),
                false => config.handler().into(),
            },
            memory_mib: config.memory_mib,
            vcpus: config.vcpus,
            timeout_seconds: config.timeout_seconds,
            vmm: manifest.platform.kind.vmm_name().into(),
            emulated: manifest.platform.kind.is_emulated(),
        }
    }
}

impl Listed {
    pub fn of(manifest: &Manifest) -> Self {
        Self { summary: Summary::of(manifest), is_container: manifest.is_container() }
    }
}

impl Listing {
    /// `None` unless `current` is among `versions`.
    pub fn new(current: u64, mut versions: Vec<Listed>) -> Option<Self> {
        versions.sort_by_key(|listed| listed.summary.version);
        let current = versions.iter().find(|listed| listed.summary.version == current)?.clone();
        Some(Self { current, versions })
    }
}
