//! The ACPI tables by which a guest's kernel takes a region of its memory for a disk.
//!
//! Neither VMM can describe one, but Linux also takes tables from its initramfs. The simpler
//! `memmap=SIZE!START` works only on machines with PCI.

use quickthaw_protocol::{TMP_MIB, TMP_START_MIB};

/// Where Linux looks for them.
pub const DIRECTORY: &str = "kernel/firmware/acpi";

/// `Device (\_SB.NVDR) { Name (_HID, "ACPI0012") }`, which makes Linux read the NFIT.
const NVDIMM_ROOT: &[u8] = b"\x5b\x82\x1a\\\x2e_SB_NVDR\x08_HID\x0dACPI0012\0";

/// The type of a range of persistent memory, 66f0d379-b4f3-4074-ac43-0d3318b78cdb.
const PERSISTENT_MEMORY: &[u8; 16] =
    b"\x79\xd3\xf0\x66\xf3\xb4\x74\x40\xac\x43\x0d\x33\x18\xb7\x8c\xdb";
const WRITE_BACK_AND_NON_VOLATILE: u64 = 0x8008;

/// Each with its file's name.
pub fn tables() -> [(&'static str, Vec<u8>); 2] {
    let [start, length] = [TMP_START_MIB, TMP_MIB].map(|mib| (u64::from(mib) << 20).to_le_bytes());
    let nfit: [&[u8]; 7] = [
        &[0; 4],
        // An address range: its type, size, index and flags.
        &[0, 0, 56, 0, 1, 0, 0, 0],
        &[0; 8],
        PERSISTENT_MEMORY,
        &start,
        &length,
        &WRITE_BACK_AND_NON_VOLATILE.to_le_bytes(),
    ];
    [("nfit.aml", table(b"NFIT", &nfit.concat())), ("ssdt.aml", table(b"SSDT", NVDIMM_ROOT))]
}

fn table(signature: &[u8; 4], body: &[u8]) -> Vec<u8> {
    const HEADER_BYTES: usize = 36;
    const CHECKSUM_AT: usize = 9;
    let length = (HEADER_BYTES + body.len()).to_le_bytes();
    // The revision and the checksum; then the names and revisions of the table and of its maker.
    let parts = [signature, &length[..4], &[1, 0], b"QTHAW TMP     \x01\0\0\0QTHW\x01\0\0\0", body];
    let mut table = parts.concat();
    table[CHECKSUM_AT] = table.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
    table
}
