//! What can go wrong in a fleet. Errors are cloned, because many readers wait for one fetch.

use std::io;
use std::sync::Arc;

use quickthaw_store::Name;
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
    /// Unlike damage, a deploy does not repair this.
    #[error("the object {key} in the store is unusable: {cause}")]
    Unusable { key: String, cause: Problem },
    #[error("another deploy has published a version {1} of {0}")]
    NumberTaken(Name, u64),
    #[error("cannot build a snapshot of {name} for this host: {cause}")]
    Rebuild { name: Name, cause: Problem },
    #[error("the guest ended while it waited for the store")]
    GuestGaveUp,
    #[error("the local cache has failed")]
    Cache(#[source] Arc<io::Error>),
    #[error(transparent)]
    Local(Arc<quickthaw_store::Error>),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Settings(cause) | Self::Unusable { cause, .. } | Self::Rebuild { cause, .. } => {
                cause.hint()
            }
            Self::Refused(_) => Some(Hint::new("check the bucket's policy, and the AWS_* keys")),
            Self::Missing(_) | Self::Damaged { .. } | Self::NumberTaken(..) => {
                Some(Hint::new("deploy the function again"))
            }
            Self::Local(error) => error.hint(),
            Self::Unavailable(_) | Self::Unordered(_) | Self::GuestGaveUp | Self::Cache(_) => None,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Cache(error.into())
    }
}

impl From<quickthaw_store::Error> for Error {
    fn from(error: quickthaw_store::Error) -> Self {
        Self::Local(error.into())
    }
}

impl From<Error> for quickthaw_store::Error {
    fn from(error: Error) -> Self {
        Self::remote(error)
    }
}
