//! A name, and the small object that says which snapshot it stands for.

use quickthaw_pages::index::IndexId;
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

pub const NAMES: &str = "names";
const MAX_BYTES: usize = 128;

/// Names become file names and keys, and are printed.
pub fn is_valid(name: &str) -> bool {
    name.len() <= MAX_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub overlay: IndexId,
    /// That of the overlay, so that both can be fetched at once.
    pub base: IndexId,
    /// What the parent was called then.
    pub parent: Option<String>,
    /// How many ancestors it has.
    pub generation: u64,
    pub unix_seconds: u64,
    /// The pages that this save stored, before compression.
    pub changed_bytes: u64,
    /// The Firecracker that it was saved from, which may save under this name again.
    pub saved_from: Option<String>,
}

impl Format for Entry {
    const NAME: &'static str = "name of a snapshot";
    const MAGIC: [u8; 8] = *b"QTNAME\0\0";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        self.parent
            .as_deref()
            .is_none_or(is_valid)
            .then_some(())
            .ok_or("its parent is no name".into())
    }
}
