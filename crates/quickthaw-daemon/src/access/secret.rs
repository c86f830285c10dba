//! The one secret: `QUICKTHAW_TOKEN`, or else the file `token` in the home directory.

use std::fmt;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use quickthaw_sys::random_hex;
use quickthaw_sys::text::read_text_file;

use crate::error::{Error, Result};

const VARIABLE: &str = "QUICKTHAW_TOKEN";
const FILE: &str = "token";
const MAX_BYTES: usize = 1024;

pub struct Secret(String);

impl Secret {
    pub fn from_environment() -> Result<Option<Self>> {
        let value = std::env::var_os(VARIABLE).filter(|value| !value.is_empty());
        value.map(|value| Self::checked(VARIABLE, &value.to_string_lossy())).transpose()
    }

    pub fn from_file(home: &Path) -> Result<Option<Self>> {
        let path = home.join(FILE);
        let shown = path.display().to_string();
        match fs_err::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Ok(metadata) if metadata.mode() & 0o077 != 0 => Err(Error::SecretExposed(path)),
            _ => Self::checked(&shown, &read_text_file(&path, MAX_BYTES)?).map(Some),
        }
    }

    /// Makes the file if there is no secret yet.
    pub fn ensure(home: &Path) -> Result<Self> {
        if let Some(secret) = Self::from_environment()? {
            return Ok(secret);
        }
        if let Some(secret) = Self::from_file(home)? {
            return Ok(secret);
        }
        let secret = Self(random_hex::<32>());
        let path = home.join(FILE);
        quickthaw_sys::replace_file(&path, |file| writeln!(file, "{}", secret.0))?;
        tracing::info!(file = %path.display(), "generated the secret");
        Ok(secret)
    }

    fn checked(source: &str, text: &str) -> Result<Self> {
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            return Err(Error::SecretMalformed(source.into()));
        }
        Ok(Self(text.to_owned()))
    }

    /// Takes the same time however much of `guess` is right.
    pub fn is(&self, guess: &[u8]) -> bool {
        blake3::hash(guess) == blake3::hash(self.0.as_bytes())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}
