//! What `inspect` tells about a function. The JSON field names are public.

use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;

use quickthaw_html::Page;
use quickthaw_prefetch::disk::Disk;
use quickthaw_restore::sets::{SetSizes, Sets};
use quickthaw_restore::timeline::Timeline;
use quickthaw_restore::{Choice, Recording};
use quickthaw_store::manifest::OUTDATED;
use quickthaw_store::{Summary, Version};
use quickthaw_sys::{Hinted, stored};
use quickthaw_vm::network::Network;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::restorable::fitting_vmm;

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
    /// Its snapshot was taken before its start, so that clones share no random generator.
    #[serde(default)]
    pub starts_after_restore: bool,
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

/// A version that is still arriving is described as it was when it was published.
pub fn details(version: &Version) -> Result<Details> {
    let folder = version.dir().display().to_string();
    if let Some(remote) = version.arriving() {
        let details = serde_json::from_str(remote.details())
            .map_err(|error| stored::Error::damaged(version.dir(), error))?;
        let warnings = vec!["this host has not fetched all of it yet".into()];
        return Ok(Details { folder, auto: None, warnings, ..details });
    }
    let manifest = &version.manifest;
    let mut details = Details {
        summary: Summary::of(manifest),
        vmm_version: manifest.platform.vmm_version.clone(),
        folder,
        environment: manifest.config.environment.keys().cloned().collect(),
        packages: manifest.config.packages.clone(),
        network: manifest.config.network.clone(),
        fresh: manifest.config.fresh,
        concurrency: manifest.config.concurrency,
        starts_after_restore: manifest.starts_after_restore,
        nonzero_bytes: 0,
        stored_bytes: 0,
        sets: Sets::default().sizes(),
        profile: None,
        auto: None,
        warnings: Vec::new(),
        page_sets: Sets::default(),
        timeline: None,
    };
    if !manifest.has_volume() {
        details.describe_snapshot(version)?;
    }
    Ok(details)
}

impl Details {
    fn describe_snapshot(&mut self, version: &Version) -> Result<()> {
        let snapshot = version.snapshot()?;
        let warnings = &mut self.warnings;
        warnings.extend(fitting_vmm(version).err().map(|error| error.with_hint()));
        warnings.extend(version.manifest.is_outdated().then(|| OUTDATED.into()));
        let profile = snapshot
            .profile(Recording::Exact)
            .map_err(|cause| warnings.push(cause.to_string()))
            .ok();
        self.page_sets = Sets::new(profile.as_ref(), &snapshot.memory_seal);
        self.sets = self.page_sets.sizes();
        let derived = std::fs::read_dir(&snapshot.derived).into_iter().flatten().flatten();
        let own = [snapshot.files.memory.metadata(), snapshot.files.state.metadata()];
        let stored = derived.map(|entry| entry.metadata()).chain(own).flatten();
        self.stored_bytes = stored.map(|metadata| metadata.blocks() * 512).sum();
        self.nonzero_bytes = snapshot.memory_seal.nonzero.bytes();
        self.profile = profile.map(|profile| ProfileSummary {
            bytes: profile.bytes(),
            extents: profile.extents.len(),
            runs: profile.runs,
            recorder: profile.recorder,
        });
        self.auto = Choice::of(&snapshot).map(|choice| AutoSummary {
            packed: choice.packed,
            disk: choice.disk,
            reasons: choice.explain(&snapshot),
        });
        self.timeline = Timeline::of(&snapshot);
        Ok(())
    }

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

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    #[test]
    fn the_details_in_version_1_open() {
        assert_whole("v1/details", serde_json::from_slice::<super::Details>(&bytes("v1/details")));
    }
}
