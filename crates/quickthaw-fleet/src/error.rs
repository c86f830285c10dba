//! What can go wrong in a fleet. Errors are cloned, because many readers wait for one fetch.

use std::io;
use std::sync::Arc;

use quickthaw_pages::Error::{Damaged, Missing};
use quickthaw_store::Name;
use quickthaw_sys::{Hint, Hinted, Problem};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pages(quickthaw_pages::Error),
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
            Self::Rebuild { cause, .. } => cause.hint(),
            Self::Pages(Missing(_) | Damaged { .. }) | Self::NumberTaken(..) => {
                Some(Hint::new("deploy the function again"))
            }
            Self::Pages(error) => error.hint(),
            Self::Local(error) => error.hint(),
            Self::GuestGaveUp | Self::Cache(_) => None,
        }
    }
}

impl From<quickthaw_pages::Error> for Error {
    fn from(error: quickthaw_pages::Error) -> Self {
        match error {
            quickthaw_pages::Error::Io(error) => Self::Cache(error),
            error => Self::Pages(error),
        }
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::Pages(problem.into())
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
