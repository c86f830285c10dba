//! The kernel's random bytes.

use rustix::rand::{GetRandomFlags, getrandom};

pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    const { assert!(BYTES <= 256, "the kernel fills up to 256 bytes in one call") };
    let mut bytes = [0; BYTES];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
        .expect("every supported kernel has getrandom");
    bytes
}

pub fn random_hex<const BYTES: usize>() -> String {
    random::<BYTES>().iter().map(|byte| format!("{byte:02x}")).collect()
}
