//! What a named snapshot holds besides pages. It is the metadata of its overlay.

use std::path::PathBuf;

use quickthaw_prefetch::{FileId, PageSet};
use quickthaw_restore::MEMORY;
use quickthaw_sys::envelope::Format;
use quickthaw_vm::cpu::Cpu;
use serde::{Deserialize, Serialize};

use crate::restore::drives::FIRST_DRIVE;

/// An index holds 64 files, and each drive has one more with the digests of its pages.
pub const MAX_DRIVES: usize = 30;

pub const STATE_FILE: &str = "state";
pub const MEMORY_FILE: &str = "memory";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    /// Firecracker's state file.
    #[serde(with = "serde_bytes")]
    pub state: Vec<u8>,
    pub drives: Vec<Drive>,
    pub cpu: Cpu,
    /// The pages of files that the saved VM had mapped. It is a hint.
    pub touched: PageSet,
}

/// A drive of a named snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Drive {
    /// Its file in a checkout or an export.
    pub file: String,
    /// The path that the state file has for it.
    pub path: PathBuf,
    /// Whether the guest may only read it.
    pub read_only: bool,
}

impl Drive {
    pub(crate) fn new(id: &str, path: PathBuf, read_only: bool) -> Self {
        Self { file: format!("drive-{id}"), path, read_only }
    }
}

impl Manifest {
    /// Each drive with its number in the overlay, and in profiles.
    pub fn drives(&self) -> impl Iterator<Item = (FileId, &Drive)> {
        (FIRST_DRIVE..).map(FileId::new).zip(&self.drives)
    }
}

/// What the base calls the file.
pub fn base_name(file: FileId) -> String {
    match file.index().checked_sub(FIRST_DRIVE) {
        Some(drive) => format!("drive-{drive}"),
        None if file == MEMORY => MEMORY_FILE.into(),
        None => STATE_FILE.into(),
    }
}

/// The base's file with a digest for each page of `file`, or zeros for a page of zeros.
pub fn digests_name(file: FileId) -> String {
    format!("{}.digests", base_name(file))
}

impl Format for Manifest {
    const NAME: &'static str = "manifest of a snapshot";
    const MAGIC: [u8; 8] = *b"QTSAVED\0";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        let is_plain = |(at, drive): (usize, &Drive)| {
            let id = drive.file.strip_prefix("drive-");
            id.is_some_and(|id| {
                id.len() <= 128 && id.chars().all(|it| it.is_alphanumeric() || it == '_')
            }) && self.drives[..at].iter().all(|other| other.file != drive.file)
        };
        match self.drives.len() <= MAX_DRIVES && self.drives.iter().enumerate().all(is_plain) {
            true => Ok(()),
            false => Err(format!("it has over {MAX_DRIVES} drives, or one whose id is unusable")),
        }
    }
}
