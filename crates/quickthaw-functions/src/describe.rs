//! What `list` and `inspect` tell about a function. The JSON field names are public.

use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;

use quickthaw_html::Page;
use quickthaw_prefetch::disk::Disk;
use quickthaw_restore::sets::{SetSizes, Sets};
use quickthaw_restore::timeline::Timeline;
use quickthaw_restore::{Choice, Recording};
use serde::{Deserialize, Serialize};

use crate::function::DERIVED;
use crate::{Function, Name, Network, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub name: Name,
    pub version: u64,
    pub created_unix: u64,
    pub handler: String,
    pub memory_mib: u32,
    pub vcpus: u32,
    pub timeout_seconds: u32,
    pub vmm: String,
    pub emulated: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Details {
    #[serde(flatten)]
    pub summary: Summary,
    pub vmm_version: String,
    pub folder: String,
    /// Names only: the values may be secrets.
    pub environment: Vec<String>,
    pub packages: Vec<String>,
    pub network: Option<Network>,
    pub fresh: bool,
    pub concurrency: Option<NonZeroU32>,
    pub nonzero_bytes: u64,
    /// The disk space of the memory file, the state, and all that is derived from them.
    pub stored_bytes: u64,
    pub sets: SetSizes,
    pub profile: Option<ProfileSummary>,
    pub auto: Option<AutoSummary>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    page_sets: Sets,
    #[serde(skip)]
    timeline: Option<Timeline>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProfileSummary {
    pub recorder: String,
    pub runs: u32,
    pub extents: usize,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AutoSummary {
    pub packed: bool,
    pub disk: Disk,
    pub reasons: Vec<String>,
}

impl Function {
    pub fn summary(&self) -> Summary {
        let (manifest, config) = (&self.manifest, &self.manifest.config);
        Summary {
            name: self.name().clone(),
            version: manifest.version,
            created_unix: manifest.created_unix,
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

    pub fn details(&self) -> Result<Details> {
        if let Some(supply) = self.arriving() {
            let (mut details, folder) = (supply.details()?, self.folder().display().to_string());
            details.warnings = vec!["this host has not fetched all of it yet".into()];
            return Ok(Details { folder, auto: None, ..details });
        }
        let (snapshot, _) = self.snapshot()?;
        let mut warnings: Vec<_> =
            self.restorable().err().iter().map(ToString::to_string).collect();
        let profile =
            snapshot.profile(Recording::Exact).map_err(|warning| warnings.push(warning)).ok();
        let sets = Sets::new(profile.as_ref(), &snapshot.memory_seal);
        let derived =
            std::fs::read_dir(self.folder().join(DERIVED)).into_iter().flatten().flatten();
        let own = [snapshot.files.memory.metadata(), snapshot.files.state.metadata()];
        let stored = derived.map(|entry| entry.metadata()).chain(own).flatten();
        Ok(Details {
            summary: self.summary(),
            vmm_version: self.manifest.platform.vmm_version.clone(),
            folder: self.folder().display().to_string(),
            environment: self.manifest.config.environment.keys().cloned().collect(),
            packages: self.manifest.config.packages.clone(),
            network: self.manifest.config.network.clone(),
            fresh: self.manifest.config.fresh,
            concurrency: self.manifest.config.concurrency,
            nonzero_bytes: snapshot.memory_seal.nonzero.bytes(),
            stored_bytes: stored.map(|metadata| metadata.blocks() * 512).sum(),
            sets: sets.sizes(),
            profile: profile.map(|profile| ProfileSummary {
                bytes: profile.bytes(),
                extents: profile.extents.len(),
                runs: profile.runs,
                recorder: profile.recorder,
            }),
            auto: Choice::of(&snapshot).map(|choice| AutoSummary {
                packed: choice.packed,
                disk: choice.disk,
                reasons: choice.explain(&snapshot),
            }),
            warnings,
            page_sets: sets,
            timeline: Timeline::of(&snapshot),
        })
    }
}

impl Details {
    pub fn html(&self) -> String {
        let Summary { name, version, handler, memory_mib, vmm, .. } = &self.summary;
        let mut notes =
            vec![format!("{handler}, with {memory_mib} MiB on {vmm} {}", self.vmm_version)];
        notes
            .extend(self.auto.iter().flat_map(|auto| &auto.reasons).chain(&self.warnings).cloned());
        let title = format!("{name}, version {version}");
        Page {
            title: &title,
            notes: &notes,
            sets: &self.page_sets,
            timeline: self.timeline.as_ref(),
        }
        .to_string()
    }
}
