//! The rate of the time-stamp counter, which a snapshot fixes for its guest.
//!
//! KVM gives a restored guest its old rate only if the CPU can scale the counter. Otherwise
//! Firecracker's load fails on a faster host, and the guest's clock runs wrong on others.
#![allow(unsafe_code)]

use std::arch::x86_64::_rdtsc;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;
use std::time::Duration;

use quickthaw_sys::OrLog;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// KVM and Firecracker take rates this close for equal, in parts per million.
const TOLERANCE_PPM: u64 = 250;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tsc {
    /// The rate that a guest sees.
    pub khz: u64,
    /// Whether this host can give a guest any rate.
    pub scalable: bool,
    /// The boot in which the rate was measured, which spares that boot's restores from measuring.
    pub boot_id: String,
}

impl Tsc {
    pub fn of_host() -> Self {
        Self { khz: host_khz(), scalable: can_scale(), boot_id: boot_id() }
    }

    /// The counter of a guest that is restored here. The host's is measured only if it matters.
    pub fn after_restore(&self) -> Self {
        let scalable = can_scale();
        if scalable || !self.boot_id.is_empty() && self.boot_id == boot_id() {
            return Self { scalable, ..self.clone() };
        }
        Self::of_host()
    }

    /// Whether this host can run a guest whose counter ticks at `khz`.
    pub fn suits(&self, khz: u64) -> bool {
        self.scalable || self.khz.abs_diff(khz) <= khz.saturating_mul(TOLERANCE_PPM) / 1_000_000
    }
}

fn boot_id() -> String {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").or_log("read the boot id");
    id.unwrap_or_default().trim().to_owned()
}

fn can_scale() -> bool {
    const KVM_CHECK_EXTENSION: libc::Ioctl = 0xae03;
    const KVM_CAP_TSC_CONTROL: u64 = 60;
    let Some(kvm) = File::open("/dev/kvm").or_log("ask KVM about TSC scaling") else {
        return false;
    };
    // SAFETY: this request takes a number, and touches no memory.
    unsafe { libc::ioctl(kvm.as_raw_fd(), KVM_CHECK_EXTENSION, KVM_CAP_TSC_CONTROL) > 0 }
}

/// The host's rate, to 50 ppm. The first call takes a millisecond or two.
///
/// KVM tells the rate only for a VM, and making one can take far longer. But the kernel's raw clock
/// advances by the very rate that KVM would tell.
pub fn host_khz() -> u64 {
    static KHZ: LazyLock<u64> = LazyLock::new(|| {
        let first = Reading::best();
        std::thread::sleep((first.uncertainty * 20_000).min(Duration::from_millis(50)));
        let last = Reading::best();
        let ticks = u128::from(last.ticks.wrapping_sub(first.ticks));
        let elapsed = last.time - first.time;
        let khz = (ticks * 1_000_000 / elapsed.as_nanos().max(1)).try_into().unwrap_or(u64::MAX);
        tracing::debug!(khz, ?elapsed, "measured the TSC's rate");
        khz
    });
    *KHZ
}

/// The counter and the clock at one moment.
struct Reading {
    ticks: u64,
    time: Duration,
    uncertainty: Duration,
}

impl Reading {
    /// Of several readings, the quickest was not interrupted.
    fn best() -> Self {
        let quicker = |a: Self, b: Self| if b.uncertainty < a.uncertainty { b } else { a };
        (0..32).map(|_| Self::take()).fold(Self::take(), quicker)
    }

    fn take() -> Self {
        let before = clock_gettime(ClockId::MonotonicRaw);
        // SAFETY: every x86-64 CPU has this instruction.
        let ticks = unsafe { _rdtsc() };
        let after = clock_gettime(ClockId::MonotonicRaw);
        let [before, after] = [before, after].map(|t| Duration::try_from(t).unwrap_or_default());
        // The clock may move in steps that are longer than a reading.
        let uncertainty = (after - before).max(Duration::from_nanos(50));
        Self { ticks, time: (before + after) / 2, uncertainty }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_measurement_agrees_with_a_long_one() {
        let first = Reading::best();
        std::thread::sleep(Duration::from_millis(200));
        let last = Reading::best();
        let nanos = u64::try_from((last.time - first.time).as_nanos()).unwrap();
        let long = (last.ticks - first.ticks) * 1_000_000 / nanos;
        assert!(host_khz().abs_diff(long) < long / 10_000, "{} and {long}", host_khz());
    }

    #[test]
    fn a_restore_measures_only_in_another_boot_of_a_host_that_cannot_scale() {
        let same_boot = Tsc { khz: 1, ..Tsc::of_host() };
        assert_eq!(same_boot.after_restore().khz, 1);
        let other_boot = Tsc { boot_id: "other".into(), ..same_boot };
        assert_eq!(other_boot.after_restore().khz, if can_scale() { 1 } else { host_khz() });
    }
}
