//! What a snapshot depends on besides its own files, and whether this host has it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use quickthaw_sys::find_program;
use serde::{Deserialize, Serialize};

use crate::{Error, Kind, Result, cpu};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Platform {
    pub kind: Kind,
    pub vmm_version: String,
    /// The binary's size and time, which spare a restore from asking for its version.
    binary_stamp: String,
    /// What the guest has seen of the host.
    host: BTreeMap<String, String>,
}

impl Platform {
    pub(crate) fn probe(kind: Kind, binary: &Path, known: Option<&Self>) -> Result<Self> {
        let metadata = binary.metadata()?;
        let binary_stamp =
            format!("{}:{}.{}", metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        let vmm_version = match known.filter(|known| known.binary_stamp == binary_stamp) {
            Some(known) => known.vmm_version.clone(),
            None => ask_version(binary)?,
        };
        let host = host_facts(kind);
        Ok(Self { kind, vmm_version, binary_stamp, host })
    }

    /// Says how `now` differs from this platform, if a snapshot cannot move between the two.
    pub fn difference(&self, now: &Self) -> Option<String> {
        let version = format!("{} version", self.kind.vmm_name());
        let host = self.host.iter().map(|(name, then)| (name, then, now.host.get(name)));
        let changes: Vec<_> = [(&version, &self.vmm_version, Some(&now.vmm_version))]
            .into_iter()
            .chain(host)
            .filter(|&(_, then, now)| Some(then) != now)
            .map(|(name, then, now)| {
                format!(
                    "the {name} was {then} and is now {}",
                    now.map_or("unknown", String::as_str)
                )
            })
            .collect();
        (!changes.is_empty()).then(|| changes.join(", "))
    }

    /// Equal for hosts that can restore each other's snapshots.
    pub fn class(&self) -> String {
        format!("{:?} {} {:?}", self.kind, self.vmm_version, self.host)
    }

    /// Whether this host can restore a snapshot that any release has filed under `class`.
    pub fn is_of_class(&self, class: &str) -> bool {
        self.class() == class
    }
}

fn ask_version(binary: &Path) -> Result<String> {
    let output = Command::new(binary).arg("--version").stdin(Stdio::null()).output();
    let text = output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned());
    let words = text.as_deref().unwrap_or("").split_whitespace().map(|w| w.trim_start_matches('v'));
    let version = words.into_iter().find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    version.map(str::to_owned).ok_or_else(|| Error::Unavailable {
        reason: format!("`{} --version` prints no version", binary.display()),
        fix: "reinstall it".into(),
    })
}

fn host_facts(kind: Kind) -> BTreeMap<String, String> {
    // Even an emulated guest has timed its clock by the real CPU.
    let mut facts = vec![("CPU model", cpu::model())];
    if !kind.is_emulated() {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        let series: Vec<_> = release.split(['.', '-']).take(2).collect();
        facts.extend([("CPU feature set", cpu::features()), ("host kernel", series.join("."))]);
    }
    facts.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

/// Some hosts offer `/dev/kvm` without hardware support, and no stock guest boots there.
pub fn require_kvm() -> Result<()> {
    let module = cpu::kvm_module().ok_or_else(|| Error::Unavailable {
        reason: "the CPU offers no hardware virtualization".into(),
        fix: "enable VT-x or AMD-V in the firmware, or nested virtualization for this VM".into(),
    })?;
    let Err(error) = File::options().read(true).write(true).open("/dev/kvm") else { return Ok(()) };
    let fix = match error.kind() {
        std::io::ErrorKind::PermissionDenied => {
            "sudo usermod -aG kvm \"$USER\", and log in again".into()
        }
        _ => format!("sudo modprobe {module}"),
    };
    Err(Error::Unavailable { reason: format!("cannot open /dev/kvm: {error}"), fix })
}

/// The program that the environment variable `variable` names, or else `name` on `PATH`.
pub(crate) fn configured_program(variable: &str, name: &str, fix: &str) -> Result<PathBuf> {
    let (found, reason) = match std::env::var_os(variable).filter(|value| !value.is_empty()) {
        Some(path) => {
            let reason = format!("{variable} names {}, which is not a file", path.display());
            (std::fs::canonicalize(path).ok().filter(|path| path.is_file()), reason)
        }
        None => (find_program(name), format!("{name} is not on PATH")),
    };
    found.ok_or_else(|| Error::Unavailable { reason, fix: fix.into() })
}
