//! What a snapshot depends on besides its own files, and whether this host has it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use quickthaw_sys::capabilities::restore_environment;
use quickthaw_sys::{OrLog, find_program};
use serde::{Deserialize, Serialize};

use crate::tsc::Tsc;
use crate::{Error, Kind, Result, cpu};

/// In a class, this stands between the exact facts and the TSC's rate.
const RATE_SEPARATOR: &str = " tsc_khz=";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Platform {
    pub kind: Kind,
    pub vmm_version: String,
    /// The binary's size and time, which spare a restore from asking for its version.
    binary_stamp: String,
    /// What the guest has seen of the host.
    host: BTreeMap<String, String>,
    /// Absent under emulation, and for snapshots of releases that did not note it. Those are tried.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tsc: Option<Tsc>,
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
        let tsc = match known {
            _ if kind.is_emulated() => None,
            Some(known) => known.tsc.as_ref().map(Tsc::after_restore),
            None => Some(Tsc::of_host()),
        };
        Ok(Self { kind, vmm_version, binary_stamp, host, tsc })
    }

    /// Says how `now` differs from this platform, if a snapshot cannot move between the two.
    pub fn difference(&self, now: &Self) -> Option<String> {
        let version = format!("{} version", self.kind.vmm_name());
        let host = self.host.iter().map(|(name, then)| (name, then, now.host.get(name)));
        let mut changes: Vec<_> = [(&version, &self.vmm_version, Some(&now.vmm_version))]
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
        if let (Some(then), Some(now)) = (&self.tsc, &now.tsc)
            && !now.suits(then.khz)
        {
            changes.push(format!(
                "the TSC's rate was {} kHz and is now {} kHz, which this CPU cannot scale",
                then.khz, now.khz
            ));
        }
        (!changes.is_empty()).then(|| changes.join(", "))
    }

    /// The name to file this platform's snapshots under.
    ///
    /// Hosts that can share snapshots may differ in it, so compare with [`Self::is_of_class`].
    pub fn class(&self) -> String {
        match &self.tsc {
            Some(tsc) => format!("{}{RATE_SEPARATOR}{}", self.exact_facts(), tsc.khz),
            None => self.exact_facts(),
        }
    }

    /// Whether this host can restore a snapshot that any release has filed under `class`.
    pub fn is_of_class(&self, class: &str) -> bool {
        let suits = |khz| self.tsc.as_ref().is_none_or(|tsc| tsc.suits(khz));
        match class.rsplit_once(RATE_SEPARATOR) {
            Some((facts, khz)) => facts == self.exact_facts() && khz.parse().is_ok_and(suits),
            None => class == self.exact_facts(),
        }
    }

    /// This text is stored, so it must never change.
    fn exact_facts(&self) -> String {
        format!("{:?} {} {:?}", self.kind, self.vmm_version, self.host)
    }
}

fn ask_version(binary: &Path) -> Result<String> {
    let mut command = Command::new(binary);
    let output = restore_environment(&mut command).arg("--version").stdin(Stdio::null()).output();
    let output = output.or_log("ask the VMM for its version");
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

#[cfg(test)]
mod tests {
    use super::*;

    const WITHOUT_RATE: &str = r#"{"kind": "firecracker", "vmm_version": "1.16.1",
        "binary_stamp": "1:2.0", "host": {"CPU model": "GenuineIntel 0x406f1"}}"#;
    const CLASS_WITHOUT_RATE: &str = r#"Firecracker 1.16.1 {"CPU model": "GenuineIntel 0x406f1"}"#;

    fn without_rate() -> Platform {
        serde_json::from_str(WITHOUT_RATE).unwrap()
    }

    fn host(khz: u64, scalable: bool) -> Platform {
        Platform { tsc: Some(Tsc { khz, scalable, boot_id: String::new() }), ..without_rate() }
    }

    #[test]
    fn a_rate_more_than_250_ppm_away_needs_a_cpu_that_scales() {
        for made_on in [host(2_000_000, false), host(2_000_000, true)] {
            for (now, fits) in [
                (host(2_000_500, false), true),
                (host(1_999_500, false), true),
                (host(2_000_501, false), false),
                (host(1_999_499, false), false),
                (host(2_600_000, true), true),
            ] {
                assert_eq!(now.is_of_class(&made_on.class()), fits, "{now:?}");
                assert_eq!(made_on.difference(&now).is_none(), fits, "{now:?}");
            }
        }
        let newer = Platform { vmm_version: "1.16.10".into(), ..host(2_000_000, true) };
        assert!(!newer.is_of_class(&host(2_000_000, true).class()));
    }

    #[test]
    fn snapshots_that_were_stored_without_a_rate_still_fit() {
        assert_eq!(without_rate().class(), CLASS_WITHOUT_RATE);
        assert!(host(2_000_000, false).is_of_class(CLASS_WITHOUT_RATE));
        assert!(!host(2_000_000, false).is_of_class(&CLASS_WITHOUT_RATE.replace("406", "506")));
        assert_eq!(without_rate().difference(&host(2_000_000, false)), None);
    }

    #[test]
    fn only_a_guest_under_kvm_gets_a_rate() {
        let probe = |kind| Platform::probe(kind, Path::new("/bin/cat"), None).unwrap();
        assert!(probe(Kind::Firecracker).class().contains(RATE_SEPARATOR));
        assert!(probe(Kind::QemuKvm).class().contains(RATE_SEPARATOR));
        assert_eq!(probe(Kind::QemuTcg).tsc, None);
    }
}
