//! What this host can do, and the command that fixes each lack.

use std::path::Path;

use quickthaw_fleet::Settings;
use quickthaw_image::tool;
use quickthaw_prefetch::record::bpf::CacheFills;
use quickthaw_store::Home;
use quickthaw_sys::{Hinted, Problem};
use quickthaw_vm::host::HostSettings;
use quickthaw_vm::{Kind, inject, platform, uffd};

use super::check::{Check, Finding};
use super::{kernel, techniques};

fn found<T>(result: Result<T, impl Hinted>, describe: impl FnOnce(T) -> String) -> Finding {
    result.map(describe).map_err(|error| Problem::of(&error))
}

pub fn examine(home: &Home) -> Vec<Check> {
    let vmm = |kind: Kind| {
        found(kind.locate(&home.scratch(), None), |vmm| {
            format!("version {}", vmm.platform().vmm_version)
        })
    };
    let firecracker = vmm(Kind::Firecracker);
    let kvm = found(platform::require_kvm(), |()| "guests run on the real CPU".into());
    let mut checks = vec![
        Check { required: firecracker.is_err(), ..Check::optional("qemu", vmm(Kind::QemuTcg)) },
        Check::optional("kvm", kvm),
        Check::optional("firecracker", firecracker),
    ];
    for tool in tool::REQUIRED {
        let located = found(tool.locate(), |path| path.display().to_string());
        checks.push(Check::required(tool.program, located));
    }
    let micromamba = found(tool::MICROMAMBA.locate(), |_| "every runtime can be fetched".into());
    checks.push(Check::optional("micromamba", micromamba));
    let confinement = found(quickthaw_image::check_confinement(), |()| {
        "builds can read only what they need".into()
    });
    let userfaultfd = found(uffd::require_permission(), |()| "the reap strategy can run".into());
    checks.extend([
        Check::required("debian-keyring", keyring()),
        Check::required("store", store(home.path())),
        Check::optional("landlock", confinement),
        Check::optional("ptrace", ptrace()),
        Check::optional("userfaultfd", userfaultfd),
        Check::optional("ebpf", ebpf()),
    ]);
    let settings = HostSettings::read();
    checks.push(Check::optional("vm-creation", settings.check_vm_creation()));
    checks.push(Check::optional("cgroups", settings.check_cgroups()));
    let techniques = techniques::findings(nearest_existing(home.path()), &settings);
    checks.extend(techniques.map(|(name, finding)| Check::optional(name, finding)));
    checks.extend(kernel::findings().map(|(name, finding)| Check::optional(name, finding)));
    checks.extend(fleet(home.path()));
    checks
}

/// Nothing, unless `QUICKTHAW_STORE` is set.
fn fleet(home: &Path) -> Vec<Check> {
    match Settings::from_environment() {
        Ok(None) => Vec::new(),
        Ok(Some(settings)) => vec![
            Check::required("bucket", quickthaw_fleet::doctor::bucket(&settings)),
            Check::optional("on-demand", quickthaw_fleet::doctor::on_demand(home, &settings)),
        ],
        Err(error) => vec![Check::required("bucket", Err(Problem::of(&error)))],
    }
}

fn keyring() -> Finding {
    let path = "/usr/share/keyrings/debian-archive-keyring.gpg";
    let lack = Problem::new("Debian's packages cannot be verified")
        .advise("sudo apt-get install debian-archive-keyring");
    Path::new(path).exists().then(|| path.into()).ok_or(lack)
}

fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|dir| dir.exists()).unwrap_or(path)
}

fn store(home: &Path) -> Finding {
    const TMPFS: i64 = 0x0102_1994;
    let lack = |what: &str| {
        Err(Problem::new(format!("{} {what}", home.display()))
            .advise("export QUICKTHAW_HOME=/a/folder/on/a/disk"))
    };
    let existing = nearest_existing(home);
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
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    let fix = match scope.trim() {
        // The kernel refuses to lower this value.
        "3" => "set kernel.yama.ptrace_scope=1 in /etc/sysctl.d, and reboot",
        "2" if !rustix::process::geteuid().is_root() => "sudo sysctl kernel.yama.ptrace_scope=1",
        _ => {
            "let the seccomp filter allow ptrace, pidfd_getfd and process_vm_*; in Docker, --cap-add SYS_PTRACE"
        }
    };
    let lack = Problem::new(
        "the VMM's mappings cannot be changed: faasnap cannot run, and auto does less",
    )
    .advise(fix);
    inject::is_allowed().then(|| "the VMM's mappings can be layered".into()).ok_or(lack)
}

fn ebpf() -> Finding {
    CacheFills::start(&[]).map(|_| "profiles are recorded in the kernel".into()).map_err(|error| {
        Problem::new(format!(
            "profiles are recorded with mincore, because eBPF failed: {error:.200}"
        ))
        .advise("sudo setcap cap_bpf,cap_perfmon=ep \"$(command -v quickthaw)\"")
    })
}
