//! What listings say about functions, without opening any snapshot. The JSON field names are public.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use crate::head::{Head, Numbered};
use crate::lambda::LambdaFields;
use crate::manifest::Manifest;
use crate::name::Name;
use crate::properties::Properties;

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<NonZeroU16>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub public: bool,
    /// The directories that lie on its volume.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub volumes: Vec<String>,
    /// It should be deployed again. So should all whose summary an earlier release has stored.
    #[serde(default = "yes")]
    pub outdated: bool,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub summary: Summary,
    pub is_container: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lambda: Option<LambdaFields>,
}

/// One function's published versions.
#[derive(Clone, Debug)]
pub struct Listing {
    pub name: Name,
    /// `None` until its first version is built.
    pub current: Option<Listed>,
    /// In ascending order, with the current one.
    pub versions: Vec<Listed>,
    pub properties: Properties,
}

impl Summary {
    pub fn of(manifest: &Manifest) -> Self {
        let config = &manifest.config;
        Self {
            name: manifest.name.clone(),
            version: manifest.version,
            created_unix: manifest.created_unix,
            runtime: config.runtime.clone(),
            handler: match manifest.is_container() || config.is_server() {
                true => manifest.entry.command.join(" "),
                false => config.handler().into(),
            },
            memory_mib: config.memory_mib,
            vcpus: config.vcpus,
            timeout_seconds: config.timeout_seconds,
            vmm: manifest.platform.kind.vmm_name().into(),
            emulated: manifest.platform.kind.is_emulated(),
            port: config.port,
            public: config.public,
            volumes: manifest.volume_paths().into(),
            outdated: manifest.is_outdated(),
        }
    }
}

impl Listed {
    pub fn of(manifest: &Manifest) -> Self {
        let lambda = manifest.lambda.clone();
        Self { summary: Summary::of(manifest), is_container: manifest.is_container(), lambda }
    }
}

impl Listing {
    /// `None` unless the function exists, and its current version is among `versions`.
    pub fn new(name: &Name, head: &Head<impl Numbered>, mut versions: Vec<Listed>) -> Option<Self> {
        versions.sort_by_key(|listed| listed.summary.version);
        let is_current = |listed: &&Listed| Some(listed.summary.version) == head.current();
        let current = versions.iter().find(is_current).cloned();
        let is_sound =
            head.exists() && !head.is_lost() && current.is_some() == head.current().is_some();
        let properties = head.properties.clone();
        is_sound.then(|| Self { name: name.clone(), current, versions, properties })
    }
}
