//! What the kernel has counted for one Firecracker process.

use std::fs::read_to_string;

use quickthaw_restore::Thawed;
use quickthaw_sys::procfs::{Usage, field};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counts {
    /// KVM's own. Getting at them takes time, so they come from a run that is not timed.
    kvm_faults: Option<u64>,
    kvm_exits: Option<u64>,
    /// The VMM's.
    major_faults: u64,
    minor_faults: u64,
    pub read_bytes: u64,
    /// Memory that cannot be reclaimed: anonymous, on hugetlbfs, or its share of shared memory.
    pub private_bytes: u64,
    /// That, and its share of the page cache that it maps.
    pub proportional_bytes: u64,
    /// The shared memory in both.
    #[serde(skip)]
    pub shared_bytes: u64,
}

impl Counts {
    pub fn of(thawed: &Thawed) -> anyhow::Result<Self> {
        let pid = thawed.restored.vm.process().id();
        let statistics = thawed.restored.layered.statistics.as_ref();
        let kvm_statistic = |name| statistics.map(|statistics| statistics.get(name)).transpose();
        // First, because a guest that waits for its next request goes on exiting.
        let kvm_exits = kvm_statistic("exits")?;
        let Usage { major_faults, minor_faults, read_bytes } = Usage::of(pid)?;
        let memory = read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
        let bytes = |key| field(&memory, key).unwrap_or(0) * 1024;
        // The other totals leave hugetlbfs out.
        let hugetlb = bytes("Private_Hugetlb:") + bytes("Shared_Hugetlb:");
        let shared_bytes = bytes("Pss_Shmem:");
        Ok(Self {
            kvm_faults: kvm_statistic("pf_taken")?,
            kvm_exits,
            major_faults,
            minor_faults,
            read_bytes,
            private_bytes: bytes("Anonymous:") + hugetlb + shared_bytes,
            proportional_bytes: bytes("Pss:") + hugetlb,
            shared_bytes,
        })
    }

    /// The events since `before`, and the memory as it is now.
    pub fn since(self, before: Self) -> Self {
        let since = |now: Option<u64>, then: Option<u64>| Some(now? - then.unwrap_or(0));
        Self {
            kvm_faults: since(self.kvm_faults, before.kvm_faults),
            kvm_exits: since(self.kvm_exits, before.kvm_exits),
            major_faults: self.major_faults - before.major_faults,
            minor_faults: self.minor_faults - before.minor_faults,
            read_bytes: self.read_bytes - before.read_bytes,
            ..self
        }
    }
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        let add = |a: Self, b: Self| Self {
            kvm_faults: a.kvm_faults.zip(b.kvm_faults).map(|(a, b)| a + b),
            kvm_exits: a.kvm_exits.zip(b.kvm_exits).map(|(a, b)| a + b),
            major_faults: a.major_faults + b.major_faults,
            minor_faults: a.minor_faults + b.minor_faults,
            read_bytes: a.read_bytes + b.read_bytes,
            private_bytes: a.private_bytes + b.private_bytes,
            proportional_bytes: a.proportional_bytes + b.proportional_bytes,
            shared_bytes: a.shared_bytes + b.shared_bytes,
        };
        counts.reduce(add).unwrap_or_default()
    }
}
