//! Why a stored file cannot be used, and stored JSON documents, each with a `format` field.

use std::fmt::Display;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Hint, Hinted, envelope, open_regular, replace_file};

const MAX_JSON_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This says nothing about the file, so nothing may be rebuilt or removed because of it.
    #[error("cannot read {}", .path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("the stored file {} is damaged: {cause}", .path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "cannot read {}: it has format version {found}, and this Quickthaw reads version {supported}",
        .path.display()
    )]
    Version { path: PathBuf, found: u32, supported: u32 },
}

impl Error {
    pub fn damaged(path: impl Into<PathBuf>, cause: impl Display) -> Self {
        Self::Damaged { path: path.into(), cause: cause.to_string() }
    }

    /// For a file that has to exist. Only its absence, or something else in its place, is damage.
    pub fn from_io(path: impl Into<PathBuf>, source: io::Error) -> Self {
        match source.kind() {
            ErrorKind::NotFound | ErrorKind::InvalidInput => Self::damaged(path, source),
            _ => Self::Unreadable { path: path.into(), source },
        }
    }

    pub fn from_envelope(path: impl Into<PathBuf>, error: envelope::Error) -> Self {
        match error {
            envelope::Error::Io(source) => Self::from_io(path, source),
            envelope::Error::Version { found, supported } => {
                Self::Version { path: path.into(), found, supported }
            }
            damage => Self::damaged(path, damage),
        }
    }

    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Unreadable { .. } => None,
            Self::Damaged { .. } => Some(Hint::new("deploy the function again")),
            Self::Version { .. } => Some(Hint::new("upgrade Quickthaw")),
        }
    }
}

/// Looks at the version first, so that a newer document is not taken for a damaged one. `T` must
/// read every version up to `supported`.
pub fn parse_json<T: DeserializeOwned>(
    path: &Path,
    bytes: &[u8],
    supported: u32,
) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let damaged = |error| Error::damaged(path, error);
    match serde_json::from_slice::<Versioned>(bytes).map_err(damaged)?.format {
        found if (1..=supported).contains(&found) => serde_json::from_slice(bytes).map_err(damaged),
        found => Err(Error::Version { path: path.into(), found, supported }),
    }
}

/// `None` if the file does not exist.
pub fn read_json<T: DeserializeOwned>(path: &Path, supported: u32) -> Result<Option<T>, Error> {
    read_document(path)?.map(|bytes| parse_json(path, &bytes, supported)).transpose()
}

/// The bytes that [`read_json`] would parse.
pub fn read_document(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    let mut bytes = Vec::new();
    match open_regular(path).and_then(|file| file.take(MAX_JSON_BYTES).read_to_end(&mut bytes)) {
        Ok(_) => Ok(Some(bytes)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::from_io(path, error)),
    }
}

pub fn write_json(path: &Path, value: &impl Serialize) -> io::Result<()> {
    replace_file(path, |file| file.write_all(&serde_json::to_vec_pretty(value)?))
}
