//! The description of one stored version, and the names of its files.

use std::path::Path;

pub(crate) use quickthaw_image::{Entry, INITRAMFS, KERNEL, ROOT_IMAGE, TASK_IMAGE};
use quickthaw_protocol::Runtime;
use quickthaw_vm::platform::Platform;
use serde::{Deserialize, Serialize};

use crate::{Config, Error, Name, Result, json};

pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const MEMORY: &str = "memory";
pub(crate) const STATE: &str = "state";

pub const MAX_SAMPLES: usize = 16;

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
}

impl Manifest {
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        let manifest: Self =
            json::read(&path)?.ok_or_else(|| Error::damaged(&path, "it is missing"))?;
        manifest.validate().map_err(|cause| Error::damaged(&path, cause))?;
        Ok(manifest)
    }

    pub fn validate(&self) -> std::result::Result<(), String> {
        if !self.drives.iter().all(|drive| [ROOT_IMAGE, TASK_IMAGE].contains(&drive.as_str())) {
            return Err("it names an unknown drive".into());
        }
        if self.samples > MAX_SAMPLES {
            return Err("it has too many sample events".into());
        }
        self.config.validate()
    }

    /// Whether the function came from a container image.
    pub fn is_container(&self) -> bool {
        !self.drives.iter().any(|drive| drive == TASK_IMAGE)
    }

    pub(crate) fn runtime(&self, will_snapshot: bool) -> Runtime {
        let Self { name, version, config, entry, .. } = self;
        let mut environment = entry.environment.clone();
        for (name, value) in &config.environment {
            // The runtime itself is found through these, so the user's entries go in front.
            let kept = environment.get(name).filter(|_| name == "PYTHONPATH");
            environment
                .insert(name.clone(), kept.map_or(value.clone(), |kept| format!("{value}:{kept}")));
        }
        let fixed = [
            ("AWS_LAMBDA_FUNCTION_NAME", name.to_string()),
            ("AWS_LAMBDA_FUNCTION_VERSION", version.to_string()),
            ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", config.memory_mib.to_string()),
            (
                "AWS_LAMBDA_INITIALIZATION_TYPE",
                if will_snapshot { "snap-start" } else { "on-demand" }.into(),
            ),
            ("AWS_LAMBDA_LOG_GROUP_NAME", format!("/aws/lambda/{name}")),
            ("AWS_LAMBDA_LOG_STREAM_NAME", format!("[{version}]")),
        ];
        environment.extend(fixed.map(|(name, value)| (name.to_owned(), value)));
        for (name, value) in
            [("AWS_REGION", "us-east-1"), ("HOME", "/tmp"), ("LANG", "C.UTF-8"), ("TZ", "UTC")]
        {
            environment.entry(name.into()).or_insert_with(|| value.into());
        }
        let (command, working_directory) = (entry.command.clone(), entry.working_directory.clone());
        Runtime { command, working_directory, environment: environment.into_iter().collect() }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        let manifest = json::read::<Manifest>(&path("v1/manifest"));
        assert_eq!(assert_whole("v1/manifest", manifest).unwrap().validate(), Ok(()));
    }
}
