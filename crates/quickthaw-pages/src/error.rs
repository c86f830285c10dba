//! What can go wrong with stored pages. Errors are cloned, because many readers wait for one fetch.

use std::io;
use std::sync::Arc;

use quickthaw_sys::{Hint, Hinted, Problem};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The user's settings are at fault, or the server that they name.
    #[error(transparent)]
    Settings(#[from] Problem),
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store refuses access: {0}")]
    Refused(String),
    #[error("the store lists {0}/ out of order")]
    Unordered(String),
    #[error("the object {0} is missing from the store")]
    Missing(String),
    #[error("the object {key} in the store is damaged: {cause}")]
    Damaged { key: String, cause: String },
    /// Unlike damage, storing the object again does not repair this.
    #[error("the object {key} in the store is unusable: {cause}")]
    Unusable { key: String, cause: Problem },
    #[error(transparent)]
    Io(Arc<io::Error>),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Settings(cause) | Self::Unusable { cause, .. } => cause.hint(),
            Self::Refused(_) => Some(Hint::new("check the bucket's policy, and the AWS_* keys")),
            _ => None,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error.into())
    }
}

/// `None` in place of [`Error::Missing`].
pub fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}
