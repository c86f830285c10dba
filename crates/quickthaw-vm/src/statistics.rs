//! What KVM counts for a vCPU.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

#[derive(Debug)]
pub struct Statistics(File);

impl Statistics {
    pub(crate) fn new(file: File) -> Self {
        Self(file)
    }

    /// A counter such as `exits` or `pf_taken`.
    pub fn get(&self, name: &str) -> io::Result<u64> {
        // A header, then descriptors, each of which ends with its name, and then the values.
        const DESCRIPTOR_BYTES: u64 = 16;
        let field = |at: u64| self.read(at).map(u32::from_ne_bytes).map(u64::from);
        let name_bytes = field(4)?;
        let count = field(8)?;
        let descriptors = field(16)?;
        let values = field(20)?;
        for index in 0..count {
            let at = descriptors + index * (DESCRIPTOR_BYTES + name_bytes);
            let found: [u8; 32] = self.read(at + DESCRIPTOR_BYTES)?;
            if found.split(|&byte| byte == 0).next() == Some(name.as_bytes()) {
                return self.read(values + field(at + 8)?).map(u64::from_ne_bytes);
            }
        }
        Err(io::Error::other(format!("KVM does not count {name}")))
    }

    fn read<const N: usize>(&self, at: u64) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact_at(&mut bytes, at).map(|()| bytes)
    }
}
