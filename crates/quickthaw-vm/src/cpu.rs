//! What the host's CPU says about itself.
#![allow(unsafe_code)]

use std::arch::x86_64::{__cpuid, __cpuid_count, _rdtsc};
use std::time::{Duration, Instant};

/// The vendor, and the family, model and stepping.
pub fn model() -> String {
    let vendor = __cpuid(0);
    let vendor = [vendor.ebx, vendor.edx, vendor.ecx].map(u32::to_le_bytes).concat();
    format!("{} {:#x}", String::from_utf8_lossy(&vendor), __cpuid(1).eax)
}

pub fn features() -> String {
    let (basic, extended) = (__cpuid(1), __cpuid_count(7, 0));
    [basic.ecx, basic.edx, extended.ebx, extended.ecx].map(|bits| format!("{bits:08x}")).join("-")
}

/// The kernel module for this CPU's hardware virtualization, if it has that.
pub fn kvm_module() -> Option<&'static str> {
    let (vmx, svm) = (__cpuid(1).ecx >> 5 & 1 == 1, __cpuid(0x8000_0001).ecx >> 2 & 1 == 1);
    vmx.then_some("kvm-intel").or(svm.then_some("kvm-amd"))
}

/// The rate of the time-stamp counter. Takes 20 ms.
pub fn tsc_khz() -> u128 {
    // Of several readings, the quickest was not interrupted.
    let sample = || {
        let read = |_| {
            let at = Instant::now();
            // SAFETY: every x86-64 CPU has this instruction.
            let ticks = unsafe { _rdtsc() };
            (at.elapsed(), at, ticks)
        };
        (1..8).map(read).fold(read(0), Ord::min)
    };
    let (_, start, first) = sample();
    std::thread::sleep(Duration::from_millis(20));
    let (_, end, last) = sample();
    u128::from(last.wrapping_sub(first)) * 1_000_000 / (end - start).as_nanos()
}
