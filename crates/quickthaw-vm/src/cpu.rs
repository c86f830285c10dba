//! What the host's CPU says about itself.

use std::arch::x86_64::{__cpuid, __cpuid_count};

/// The vendor, and the family, model and stepping.
pub fn model() -> String {
    let vendor = __cpuid(0);
    let vendor = [vendor.ebx, vendor.edx, vendor.ecx].map(u32::to_le_bytes).concat();
    format!("{} {:#x}", String::from_utf8_lossy(&vendor), __cpuid(1).eax)
}

pub fn features() -> String {
    let basic = __cpuid(1);
    let extended = __cpuid_count(7, 0);
    [basic.ecx, basic.edx, extended.ebx, extended.ecx].map(|bits| format!("{bits:08x}")).join("-")
}

/// The kernel module for this CPU's hardware virtualization, if it has that.
pub fn kvm_module() -> Option<&'static str> {
    let vmx = __cpuid(1).ecx >> 5 & 1 == 1;
    let svm = __cpuid(0x8000_0001).ecx >> 2 & 1 == 1;
    vmx.then_some("kvm-intel").or(svm.then_some("kvm-amd"))
}
