//! What the host's CPU says about itself.

use std::arch::x86_64::{__cpuid, __cpuid_count};

use serde::{Deserialize, Serialize};

/// The registers of `CPUID` that name instructions, without the bits that only a host cares about.
const INSTRUCTIONS: [(&str, u32); 6] = [
    ("1:ECX", 0x77fa_3203),
    ("1:EDX", 0x0780_8111),
    ("7:EBX", 0xfdbf_0fb9),
    ("7:ECX", 0x1a40_5f4a),
    ("7:EDX", 0x03c0_410c),
    ("80000001:ECX", 0x0021_09e1),
];

/// What a guest may have come to rely on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpu {
    pub vendor: String,
    /// As in [`INSTRUCTIONS`].
    pub instructions: Vec<u32>,
}

impl Cpu {
    pub fn of_host() -> Self {
        let (basic, more) = (__cpuid(1), __cpuid_count(7, 0));
        let bits = [basic.ecx, basic.edx, more.ebx, more.ecx, more.edx, __cpuid(0x8000_0001).ecx];
        let instructions = bits.iter().zip(INSTRUCTIONS).map(|(bits, (_, mask))| bits & mask);
        Self { vendor: vendor(), instructions: instructions.collect() }
    }

    /// Why a guest that ran on `other` may fail on this one.
    pub fn lack(&self, other: &Self) -> Option<String> {
        if self.vendor != other.vendor {
            return Some(format!(
                "it was saved on {:?}, and this is {:?}",
                other.vendor, self.vendor
            ));
        }
        let lacking =
            other.instructions.iter().zip(&self.instructions).map(|(then, now)| then & !now);
        let lacking = lacking.zip(INSTRUCTIONS).filter(|&(bits, _)| bits != 0);
        let lacking: Vec<_> =
            lacking.map(|(bits, (name, _))| format!("{bits:#x} of CPUID {name}")).collect();
        (!lacking.is_empty()).then(|| format!("it lacks the instructions {}", lacking.join(", ")))
    }
}

fn vendor() -> String {
    let vendor = __cpuid(0);
    let vendor = [vendor.ebx, vendor.edx, vendor.ecx].map(u32::to_le_bytes).concat();
    String::from_utf8_lossy(&vendor).into_owned()
}

/// The vendor, and the family, model and stepping.
pub fn model() -> String {
    format!("{} {:#x}", vendor(), __cpuid(1).eax)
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
