//! Stored JSON documents, each with a `format` field.

use std::io::{ErrorKind, Read, Write};
use std::path::Path;

use quickthaw_sys::{open_regular, replace_file};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The version of the JSON files in the local store.
pub(crate) const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 1 << 20;

/// Each completes a sentence about the document.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(transparent)]
    Damaged(#[from] serde_json::Error),
    #[error(
        "it has format version {found}, and this Quickthaw reads version {supported}\nhint: upgrade Quickthaw"
    )]
    Version { found: u32, supported: u32 },
}

/// Looks at the version first, so that a newer document is not taken for a damaged one.
pub fn parse<T: DeserializeOwned>(
    bytes: &[u8],
    supported: u32,
) -> std::result::Result<T, Unreadable> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    match serde_json::from_slice::<Versioned>(bytes)?.format {
        found if found == supported => Ok(serde_json::from_slice(bytes)?),
        found => Err(Unreadable::Version { found, supported }),
    }
}

/// `None` if the file does not exist.
pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let mut bytes = Vec::new();
    match open_regular(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        result => result.map_err(|error| Error::damaged(path, error))?,
    };
    parse(&bytes, FORMAT).map(Some).map_err(|cause| match cause {
        Unreadable::Damaged(error) => Error::damaged(path, error),
        Unreadable::Version { .. } => {
            Error::Invalid(format!("cannot read {}: {cause}", path.display()))
        }
    })
}

pub(crate) fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(replace_file(path, |file| file.write_all(&serde_json::to_vec_pretty(value)?))?)
}
