//! What this host can do, and the command that fixes each lack.

mod kernel;

use std::path::Path;

use quickthaw_image::tool;
use quickthaw_prefetch::record::bpf::CacheFills;
use quickthaw_vm::{Kind, inject, platform, uffd};
use serde::Serialize;

use crate::Store;

#[derive(Clone, Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub ok: bool,
    /// Functions cannot be deployed without it.
    pub required: bool,
    pub detail: String,
    pub fix: Option<String>,
}

/// What was found, or what is lacking, followed by a `hint:` line.
pub type Finding = Result<String, String>;

pub fn check(name: &'static str, required: bool, finding: Finding) -> Check {
    let (ok, Ok(text) | Err(text)) = (finding.is_ok(), finding);
    let (detail, fix) =
        text.split_once("\nhint: ").map_or((&*text, None), |(text, fix)| (text, Some(fix.into())));
    Check { name, ok, required, detail: detail.into(), fix }
}

fn found<T>(result: Result<T, impl ToString>, describe: impl FnOnce(T) -> String) -> Finding {
    result.map(describe).map_err(|error| error.to_string())
}

pub fn examine(store: &Store) -> Vec<Check> {
    let vmm = |kind: Kind| {
        found(kind.locate(&store.scratch(), None), |vmm| {
            format!("version {}", vmm.platform().vmm_version)
        })
    };
    let firecracker = vmm(Kind::Firecracker);
    let mut checks = vec![
        check("qemu", firecracker.is_err(), vmm(Kind::QemuTcg)),
        check(
            "kvm",
            false,
            found(platform::require_kvm(), |()| "guests run on the real CPU".into()),
        ),
        check("firecracker", false, firecracker),
    ];
    let tools = tool::REQUIRED.iter();
    checks.extend(tools.map(|tool| {
        check(tool.program, true, found(tool.locate(), |path| path.display().to_string()))
    }));
    checks.extend([
        check("debian-keyring", true, keyring()),
        check("store", true, store_folder(store.home())),
        check("ptrace", false, ptrace()),
        check(
            "userfaultfd",
            false,
            found(uffd::require_permission(), |()| "the reap strategy can run".into()),
        ),
        check("ebpf", false, ebpf()),
    ]);
    checks.extend(kernel::findings().map(|(name, finding)| check(name, false, finding)));
    checks
}

fn keyring() -> Finding {
    let path = "/usr/share/keyrings/debian-archive-keyring.gpg";
    let lack =
        "Debian's packages cannot be verified\nhint: sudo apt-get install debian-archive-keyring";
    Path::new(path).exists().then(|| path.into()).ok_or_else(|| lack.into())
}

fn store_folder(home: &Path) -> Finding {
    const TMPFS: i64 = 0x0102_1994;
    let lack = |what: &str| {
        Err(format!("{} {what}\nhint: export QUICKTHAW_HOME=/a/folder/on/a/disk", home.display()))
    };
    let existing = home.ancestors().find(|folder| folder.exists()).unwrap_or(home);
    match rustix::fs::statfs(existing) {
        _ if rustix::fs::access(existing, rustix::fs::Access::WRITE_OK).is_err() => {
            lack("cannot be written")
        }
        Ok(found) if found.f_type == TMPFS => {
            lack("is in memory, where nothing can be recorded or evicted")
        }
        Ok(found) => {
            let free = found.f_bavail * found.f_bsize.unsigned_abs();
            Ok(format!("{}, with {:.0} GB free", home.display(), free as f64 / 1e9))
        }
        Err(error) => lack(&format!("cannot be examined: {error}")),
    }
}

fn ptrace() -> Finding {
    let lack = "the VMM's mappings cannot be changed: faasnap cannot run, and auto does less\n\
        hint: sudo sysctl kernel.yama.ptrace_scope=1; in a container, add CAP_SYS_PTRACE";
    inject::is_allowed()
        .then(|| "the VMM's mappings can be layered".into())
        .ok_or_else(|| lack.into())
}

fn ebpf() -> Finding {
    CacheFills::start(&[]).map(|_| "profiles are recorded in the kernel".into()).map_err(|error| {
        format!(
            "profiles are recorded with mincore, because eBPF failed: {error:.200}\n\
             hint: sudo setcap cap_bpf,cap_perfmon=ep \"$(command -v quickthaw)\""
        )
    })
}
