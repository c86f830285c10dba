//! Settings of the host that slow every restore under KVM.
//!
//! Firecracker makes its VM inside the load call, so a process that was started early hides neither.

use std::fs;
use std::sync::LazyLock;

use quickthaw_sys::{OrLog, Problem};

const NX_HUGE_PAGES: &str = "/sys/module/kvm/parameters/nx_huge_pages";
const USE_CGROUP_V2: &str =
    "add systemd.unified_cgroup_hierarchy=1 to the kernel's command line, and reboot";

/// Differs between machines, and after a change of kernel or CPU. Measurements are kept under it.
pub fn identity() -> &'static [u8] {
    static IDENTITY: LazyLock<Vec<u8>> = LazyLock::new(|| {
        // Machines from one image may share their ID, and a container may have none.
        let files = ["/etc/machine-id", "/sys/class/dmi/id/product_name"];
        let mut identity = files.map(|path| fs::read(path).unwrap_or_default()).concat();
        identity.extend(rustix::system::uname().release().to_bytes());
        identity.extend(crate::cpu::model().bytes());
        identity
    });
    &IDENTITY
}

/// What the kernel says about itself. A file that cannot be read counts as empty.
#[derive(Clone, Debug, Default)]
pub struct HostSettings {
    release: String,
    mounts: String,
    nx_huge_pages: String,
    itlb_multihit: String,
}

/// A line of `/proc/self/mounts`.
struct Mount<'a> {
    point: &'a str,
    options: &'a str,
}

impl HostSettings {
    pub fn read() -> Self {
        let read = |path: &str| {
            let bytes = fs::read(path).or_log(&format!("read {path}")).unwrap_or_default();
            String::from_utf8_lossy(&bytes).trim().to_owned()
        };
        Self {
            release: rustix::system::uname().release().to_string_lossy().into_owned(),
            mounts: read("/proc/self/mounts"),
            nx_huge_pages: read(NX_HUGE_PAGES),
            itlb_multihit: read("/sys/devices/system/cpu/vulnerabilities/itlb_multihit"),
        }
    }

    /// Whether `KVM_CREATE_VM` is quick.
    ///
    /// Until Linux 6.12 it moves a worker thread into the caller's cgroup, and since 6.0 such a move
    /// waits for an RCU grace period. Either the wait or the thread can be turned off.
    pub fn check_vm_creation(&self) -> Result<String, Problem> {
        let mut numbers = self.release.split(['.', '-']).map(str::parse::<u32>);
        let (Some(Ok(6)), Some(Ok(minor @ ..12))) = (numbers.next(), numbers.next()) else {
            return Ok("this kernel makes VMs without waiting for cgroups".into());
        };
        if self.nx_huge_pages == "never" {
            return Ok("kvm.nx_huge_pages is never".into());
        }
        if self.mounted("cgroup2").chain(self.mounted("cgroup")).any(|m| m.has("favordynmods")) {
            return Ok("cgroups are mounted with favordynmods".into());
        }
        // The thread belongs to a mitigation, which a vulnerable CPU must keep.
        let fix = if self.itlb_multihit == "Not affected" {
            format!(
                "while no VM runs: echo never | sudo tee {NX_HUGE_PAGES}; if that works, \
                 keep it with kvm.nx_huge_pages=never on the kernel's command line"
            )
        } else if let Some(Mount { point, .. }) = self.mounted("cgroup2").next() {
            format!("after each boot: sudo mount -o remount,favordynmods {point}")
        } else {
            format!("{USE_CGROUP_V2}; then sudo mount -o remount,favordynmods /sys/fs/cgroup")
        };
        let slow = format!("on Linux 6.{minor}, each start under KVM waits for a cgroup lock");
        Err(Problem::new(slow).advise(fix))
    }

    /// Whether a huge page stays whole when the guest runs code from it.
    ///
    /// No profile says which pages hold code, so a plan prices each huge page at one fault regardless.
    pub fn check_executable_huge_pages(&self) -> Result<String, Problem> {
        if self.nx_huge_pages != "Y" {
            return Ok("KVM keeps huge pages whole when a guest runs code from them".into());
        }
        let lack = "KVM splits each huge page that a guest runs code from (nx_huge_pages)";
        // Without the mitigation a guest can crash the host, so switching it off is not advised.
        Err(Problem::new(lack)
            .advise("use a CPU without the iTLB multihit flaw: AMD, or Intel from Ice Lake on"))
    }

    /// Whether the host is free of cgroup v1, under which Firecracker's snapshots load slowly.
    pub fn check_cgroups(&self) -> Result<String, Problem> {
        // A named hierarchy, such as systemd's, has no controller.
        let is_named = |mount: &Mount<'_>| mount.options.split(',').any(|o| o.starts_with("name="));
        if self.mounted("cgroup").all(|mount| is_named(&mount)) {
            return Ok("no controller is on cgroup v1".into());
        }
        Err(Problem::new("snapshots load slowly under KVM with cgroup v1").advise(USE_CGROUP_V2))
    }

    fn mounted(&self, wanted: &str) -> impl Iterator<Item = Mount<'_>> {
        self.mounts.lines().filter_map(move |line| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, point, kind, options, ..] if kind == wanted => Some(Mount { point, options }),
            _ => None,
        })
    }
}

impl Mount<'_> {
    fn has(&self, wanted: &str) -> bool {
        self.options.split(',').any(|option| option == wanted)
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_sys::Hinted;

    use super::*;

    const V2: &str = "cgroup2 /sys/fs/cgroup cgroup2 rw,nsdelegate 0 0\n";
    const V1: &str = "cgroup /sys/fs/cgroup/cpuset cgroup rw,cpuset 0 0\n";
    const NAMED: &str = "cgroup /sys/fs/cgroup/systemd cgroup rw,xattr,name=systemd 0 0\n";
    const BESIDE_V1: &str = "cgroup2 /sys/fs/cgroup/unified cgroup2 rw 0 0\n";

    fn debian_12(mounts: &[&str]) -> HostSettings {
        HostSettings {
            release: "6.1.0-37-amd64".into(),
            mounts: mounts.concat(),
            nx_huge_pages: "Y".into(),
            itlb_multihit: "KVM: Mitigation: Split huge pages".into(),
        }
    }

    fn fix(host: &HostSettings) -> String {
        host.check_vm_creation().unwrap_err().hint().unwrap().to_string()
    }

    #[test]
    fn only_kernels_from_6_0_to_6_11_make_vms_slowly() {
        let is_slow = |release: &str| {
            let host = HostSettings { release: release.into(), ..debian_12(&[V2]) };
            host.check_vm_creation().is_err()
        };
        assert_eq!(["6.0.1", "6.1.0-37-amd64", "6.8-rc1", "6.11.2"].map(is_slow), [true; 4]);
        assert_eq!(["5.10.0", "6.12.38+deb13", "6.18.1", "7.1.0", ""].map(is_slow), [false; 5]);
    }

    #[test]
    fn either_setting_mends_it_and_off_is_not_never() {
        let with = |value: &str| HostSettings { nx_huge_pages: value.into(), ..debian_12(&[V2]) };
        assert!(with("never").check_vm_creation().is_ok());
        assert!(with("N").check_vm_creation().is_err());
        assert!(debian_12(&[&V2.replace("rw", "rw,favordynmods")]).check_vm_creation().is_ok());
    }

    #[test]
    fn the_fix_suits_the_cpu_and_the_cgroup_version() {
        let safe = HostSettings { itlb_multihit: "Not affected".into(), ..debian_12(&[V2]) };
        assert!(fix(&safe).contains("echo never"));
        let unknown = HostSettings { itlb_multihit: String::new(), ..safe };
        assert!(fix(&unknown).ends_with("remount,favordynmods /sys/fs/cgroup"));
        assert!(fix(&debian_12(&[V2])).ends_with("remount,favordynmods /sys/fs/cgroup"));
        assert!(fix(&debian_12(&[V1, BESIDE_V1])).ends_with("/sys/fs/cgroup/unified"));
        assert!(fix(&debian_12(&[V1])).starts_with(USE_CGROUP_V2));
    }

    #[test]
    fn split_huge_pages_are_named_only_while_the_mitigation_is_on() {
        let with = |value: &str| HostSettings { nx_huge_pages: value.into(), ..debian_12(&[V2]) };
        let is_whole = |value| with(value).check_executable_huge_pages().is_ok();
        assert_eq!(["Y", "N", "never", ""].map(is_whole), [false, true, true, true]);
    }

    #[test]
    fn cgroup_v1_counts_only_with_a_controller() {
        let is_fine = |mounts: &[&str]| debian_12(mounts).check_cgroups().is_ok();
        assert!(is_fine(&[V2]) && is_fine(&[V2, NAMED]) && is_fine(&[]));
        assert!(!is_fine(&[V1]) && !is_fine(&[NAMED, V1, BESIDE_V1]));
    }
}
