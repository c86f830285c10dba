//! The container of every binary format: magic, version, length, checksum, then a postcard body.

use std::io::{self, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{open_regular, replace_file};

const HEADER_BYTES: usize = 8 + 4 + 4 + blake3::OUT_LEN;

/// The largest body that is read or written.
const MAX_BODY_BYTES: u32 = 32 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a Quickthaw {0}")]
    Magic(&'static str),
    #[error("it has format version {found}, and this Quickthaw reads version {supported}")]
    Version { found: u32, supported: u32 },
    #[error("it holds {0} bytes, and the limit is {MAX_BODY_BYTES}")]
    TooLarge(u64),
    #[error("it is truncated")]
    Truncated,
    #[error("its checksum does not match")]
    Checksum,
    #[error("it is malformed: {0}")]
    Malformed(String),
}

impl Error {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == io::ErrorKind::NotFound)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            other => Self::new(io::ErrorKind::InvalidData, other),
        }
    }
}

/// A type that is stored in an envelope.
pub trait Format: Serialize + DeserializeOwned {
    /// What to call it in errors.
    const NAME: &'static str;
    const MAGIC: [u8; 8];
    const VERSION: u32;

    /// Checks what the rest of the program relies on. A checksum proves nothing about the writer.
    fn validate(&self) -> Result<(), String> {
        Ok(())
    }

    fn encode(&self) -> Result<Vec<u8>, Error> {
        let body = postcard::to_stdvec(self).map_err(|e| Error::Malformed(e.to_string()))?;
        let length = u32::try_from(body.len()).ok().filter(|&length| length <= MAX_BODY_BYTES);
        let length = length.ok_or(Error::TooLarge(body.len() as u64))?;
        let version = Self::VERSION.to_le_bytes();
        let checksum = blake3::hash(&body);
        Ok([&Self::MAGIC[..], &version, &length.to_le_bytes(), checksum.as_bytes(), &body].concat())
    }

    /// Reads one envelope, and nothing that follows it.
    fn decode(mut source: impl Read) -> Result<Self, Error> {
        let mut header = Vec::with_capacity(HEADER_BYTES);
        source.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut header)?;
        if !Self::MAGIC.starts_with(&header[..header.len().min(8)]) {
            return Err(Error::Magic(Self::NAME));
        }
        if header.len() < HEADER_BYTES {
            return Err(Error::Truncated);
        }
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| header[at + i]));
        let (version, length) = (word(8), word(12));
        if version != Self::VERSION {
            return Err(Error::Version { found: version, supported: Self::VERSION });
        }
        if length > MAX_BODY_BYTES {
            return Err(Error::TooLarge(length.into()));
        }
        let mut body = Vec::with_capacity(length as usize);
        if source.take(length.into()).read_to_end(&mut body)? < length as usize {
            return Err(Error::Truncated);
        }
        if blake3::hash(&body).as_bytes()[..] != header[16..] {
            return Err(Error::Checksum);
        }
        let value: Self =
            postcard::from_bytes(&body).map_err(|e| Error::Malformed(e.to_string()))?;
        value.validate().map_err(Error::Malformed)?;
        Ok(value)
    }

    fn load(path: &Path) -> Result<Self, Error> {
        Self::decode(open_regular(path)?)
    }

    /// Replaces `path` atomically.
    fn save(&self, path: &Path) -> Result<(), Error> {
        let bytes = self.encode()?;
        Ok(replace_file(path, |file| file.write_all(&bytes))?)
    }
}
