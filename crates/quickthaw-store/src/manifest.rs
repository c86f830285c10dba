//! The description of one stored version, and the names of its files.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use quickthaw_image::{Entry, INITRAMFS, KERNEL, ROOT_IMAGE, TASK_IMAGE};
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_protocol::TMP_MIB;
use quickthaw_sys::stored;
use quickthaw_vm::Machine;
use quickthaw_vm::platform::Platform;
use serde::{Deserialize, Serialize};

use crate::config::{Config, InvalidConfig};
use crate::lambda::LambdaFields;
use crate::name::Name;

pub const FORMAT: u32 = 1;
pub const MAX_SAMPLES: usize = 16;

/// What to tell users of a version that [is outdated](Manifest::is_outdated).
pub const OUTDATED: &str = "an earlier release has deployed it, so its clones may share random \
    values, and their timers do not expire while it is idle: deploy it again";

pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const MEMORY: &str = "memory";
pub(crate) const STATE: &str = "state";
/// The directory, within a version's, for what can be made again.
pub(crate) const DERIVED: &str = "derived";

pub(crate) fn sample_file(index: usize) -> String {
    format!("sample-{index}.json")
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub name: Name,
    pub version: u64,
    pub created_unix: u64,
    pub config: Config,
    pub entry: Entry,
    pub platform: Platform,
    /// The version of the protocol that the agent in the snapshot speaks.
    pub protocol: u32,
    pub drives: Vec<String>,
    /// How many sample events are stored.
    pub samples: usize,
    #[serde(default)]
    pub layers: usize,
    /// The first release did not store it; see [`Self::origin_by_times`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// The user gave the kernel.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_own_kernel: bool,
    /// `None` unless Lambda's API made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lambda: Option<LambdaFields>,
    /// The snapshot holds only the kernel and the agent, so that clones share no random generator.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub starts_after_restore: bool,
    /// For such a server: a sample that it answers with 503 until it is ready.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub readiness_request: Option<String>,
}

/// What a version's snapshot was taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    /// A boot of its images, so that another boot gives the same function.
    Images,
    /// A VM that had served requests. Its state is in the snapshot and nowhere else.
    Vm,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidManifest {
    #[error("it names an unknown drive")]
    Drive,
    #[error("it has too many sample events")]
    Samples,
    #[error(transparent)]
    Config(#[from] InvalidConfig),
}

impl Manifest {
    pub(crate) fn load(dir: &Path) -> Result<Self, stored::Error> {
        let path = dir.join(MANIFEST);
        let manifest: Self = stored::read_json(&path, FORMAT)?
            .ok_or_else(|| stored::Error::damaged(&path, "it is missing"))?;
        manifest.validate().map_err(|cause| stored::Error::damaged(&path, cause))?;
        Ok(manifest)
    }

    pub fn validate(&self) -> Result<(), InvalidManifest> {
        if !self.drives.iter().all(|drive| [ROOT_IMAGE, TASK_IMAGE].contains(&drive.as_str())) {
            return Err(InvalidManifest::Drive);
        }
        if self.samples > MAX_SAMPLES {
            return Err(InvalidManifest::Samples);
        }
        Ok(self.config.validate()?)
    }

    /// Whether the function came from a container image.
    pub fn is_container(&self) -> bool {
        !self.drives.iter().any(|drive| drive == TASK_IMAGE)
    }

    /// The directories that lie on the function's volume.
    pub fn volume_paths(&self) -> &[String] {
        self.entry.writable.as_ref().map_or(&[], |writable| &writable.volumes)
    }

    /// Such a server has one guest and no clones, so its version holds no snapshot.
    pub fn has_volume(&self) -> bool {
        !self.volume_paths().is_empty()
    }

    /// Its agent is from before protocol 3. Clones may then share random generators, and their
    /// monotonic clocks go on from the snapshot.
    pub fn is_outdated(&self) -> bool {
        self.protocol < 3
    }

    /// True for protocol 1, whose agent has no `Rehearse` message, and shares the function's memory
    /// with the kernel and `/tmp`.
    pub fn has_first_agent(&self) -> bool {
        self.protocol == 1
    }

    /// The files that a restore reads, in the order by which a profile numbers them.
    pub fn restored_files(&self) -> impl Iterator<Item = &str> {
        [MEMORY, STATE].into_iter().chain(self.drives.iter().map(String::as_str))
    }

    /// The files from which another snapshot can be made.
    pub fn image_files(&self) -> Vec<String> {
        let boot = [KERNEL, INITRAMFS].map(str::to_owned);
        let samples = (0..self.samples).map(sample_file);
        boot.into_iter().chain(self.drives.clone()).chain(samples).collect()
    }

    pub fn open_drives(&self, seals: &mut Seals) -> Result<Vec<Arc<File>>, stored::Error> {
        self.drives.iter().map(|name| seals.open(name, Depth::Stamp).map(Arc::new)).collect()
    }

    pub fn open_samples(&self, seals: &mut Seals) -> Result<Vec<File>, stored::Error> {
        (0..self.samples).map(|index| seals.open(&sample_file(index), Depth::Contents)).collect()
    }

    /// The virtual hardware around `drives`.
    pub fn machine(&self, drives: Vec<Arc<File>>) -> Machine {
        /// What the guest's kernel takes for itself.
        const KERNEL_MIB: u32 = 64;
        let Config { memory_mib, vcpus, .. } = self.config;
        let memory_mib = memory_mib + if self.has_first_agent() { 0 } else { KERNEL_MIB + TMP_MIB };
        let network = self.config.network.clone();
        Machine {
            memory_mib,
            vcpus,
            drives,
            network,
            catches_up: !self.is_outdated(),
            ..Machine::default()
        }
    }

    /// The origin of a version that does not state it, from when its state and its last drive were
    /// written. A deploy dated its manifest between those two, and a VM's snapshot after both.
    pub fn origin_by_times(&self, state_ns: i128, drive_ns: i128) -> Origin {
        /// More than it takes to seal the drive of a function that then starts within a second.
        const SEALING_SECONDS: i128 = 2;
        let [state, drive] = [state_ns, drive_ns].map(|time| time / 1_000_000_000);
        let created = i128::from(self.created_unix);
        if state > created || state == created && created - drive <= SEALING_SECONDS {
            Origin::Images
        } else {
            Origin::Vm
        }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    fn sample() -> Manifest {
        assert_whole("v1/manifest", stored::read_json(&path("v1/manifest"), FORMAT)).unwrap()
    }

    #[test]
    fn version_1_opens() {
        assert_eq!(sample().validate(), Ok(()));
    }

    #[test]
    fn the_times_tell_a_deploy_from_a_snapshot_of_a_vm() {
        let manifest = sample();
        let at = |ms: i128| (i128::from(manifest.created_unix) * 1000 + ms) * 1_000_000;
        for (state_ms, drive_ms, origin) in [
            (7000, -300, Origin::Images),
            (9000, -60_000, Origin::Images),
            (900, -300, Origin::Images),
            (100, -15_000, Origin::Vm),
            (-400, -15_000, Origin::Vm),
        ] {
            assert_eq!(manifest.origin_by_times(at(state_ms), at(drive_ms)), origin);
        }
    }
}
