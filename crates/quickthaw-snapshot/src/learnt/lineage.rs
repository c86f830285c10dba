//! Which profile a new snapshot may start from.
//!
//! At each load, Firecracker writes a new random generation ID into the guest's memory. A snapshot of
//! that VM holds it, and so names the restore that it comes from. A table in Quickthaw's home maps those
//! IDs to profiles. It has a fixed size, and an entry stays until a later one happens to take its slot.
//! So a sandbox that is paused and resumed leaves no file behind.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use quickthaw_prefetch::{PAGE_SIZE, to_usize};
use quickthaw_restore::drift::Drift;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::{create_private_dir, open_in, open_private_dir};
use rustix::fs::{Advice, OFlags, fadvise};

use super::location::Key;
use crate::state::read_page;

/// The name carries the format's version.
const FILE: &str = "lineage-1";
const SLOTS: u64 = 1 << 20;
const SLOT_BYTES: usize = 32;

/// Where Firecracker keeps the ID.
const GENERATION_ID: u64 = 0xd_fff0;

/// What an entry is filed under: a restore's generation ID, a restored snapshot's key, or a memory file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(pub [u8; 16]);

impl Id {
    pub fn in_file(memory: &File) -> io::Result<Self> {
        let page = read_page(memory, GENERATION_ID / PAGE_SIZE * PAGE_SIZE)?;
        Ok(Self(std::array::from_fn(|index| page[to_usize(GENERATION_ID % PAGE_SIZE) + index])))
    }

    pub fn in_guest(memory: &GuestMemory) -> io::Result<Self> {
        let mut id = [0; 16];
        memory.read(GENERATION_ID, &mut id).map(|()| Self(id))
    }

    /// The slot's offset, and what tells this ID from the others that share it.
    fn slot(self) -> (u64, [u8; 8]) {
        let hash = blake3::hash(&self.0);
        let words = hash.as_bytes().as_chunks().0;
        (u64::from_le_bytes(words[0]) % SLOTS * SLOT_BYTES as u64, words[1])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inheritance {
    /// The nearest ancestor with a profile of its own.
    pub ancestor: Key,
    pub drift: Drift,
}

#[derive(Debug)]
pub struct Lineage(File);

impl Lineage {
    pub fn open(dir: &Path) -> io::Result<Self> {
        create_private_dir(dir)?;
        let file = open_in(&open_private_dir(dir)?, FILE, OFlags::RDWR | OFlags::CREATE)?;
        fadvise(&file, 0, None, Advice::Random)?;
        Ok(Self(file))
    }

    pub fn get(&self, id: Id) -> Option<Inheritance> {
        let (offset, tag) = id.slot();
        let mut slot = [0; SLOT_BYTES];
        self.0.read_exact_at(&mut slot, offset).ok()?;
        let (ancestor, &[low, high, backoff, ..]) = slot.strip_prefix(&tag)?.split_first_chunk()?
        else {
            return None;
        };
        let drift = Drift { strays: u16::from_le_bytes([low, high]), backoff };
        Some(Inheritance { ancestor: Key(*ancestor), drift })
    }

    pub fn set(&self, id: Id, Inheritance { ancestor, drift }: Inheritance) -> io::Result<()> {
        let (offset, tag) = id.slot();
        let mut slot =
            [&tag[..], &ancestor.0, &drift.strays.to_le_bytes(), &[drift.backoff]].concat();
        slot.resize(SLOT_BYTES, 0);
        self.0.write_all_at(&slot, offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INHERITANCE: Inheritance = Inheritance {
        ancestor: Key(*b"0123456789abcdef"),
        drift: Drift { strays: 258, backoff: 3 },
    };

    #[test]
    fn version_1_opens_and_an_id_does_not_get_the_entry_of_another() {
        let dir = tempfile::tempdir().unwrap();
        let lineage = Lineage::open(dir.path()).unwrap();
        let id = Id([7; 16]);
        assert_eq!(lineage.get(id), None);
        let offset = 14_830_368;
        let stored = b"\x29\x61\xe3\xec\xcd\xf4\xf0\xe90123456789abcdef\x02\x01\x03\0\0\0\0\0";
        lineage.0.write_all_at(stored, offset).unwrap();
        assert_eq!(lineage.get(id), Some(INHERITANCE));

        let other = Id([8; 16]);
        lineage.0.write_all_at(stored, other.slot().0).unwrap();
        assert_eq!(lineage.get(other), None);
        lineage.set(other, INHERITANCE).unwrap();
        assert_eq!(lineage.get(other), Some(INHERITANCE));
    }
}
