//! Why a registry could not do what it was asked.

use std::io;

use quickthaw_sys::{Hint, Hinted, stored};

use crate::name::Name;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no function named {0}")]
    NotFound(Name),
    #[error("function {0} has no version {1}")]
    NoSuchVersion(Name, u64),
    #[error(transparent)]
    Stored(#[from] stored::Error),
    /// A registry that is not on this host has failed, with an error of its own type.
    #[error("{}", quickthaw_sys::explain(&**.error))]
    Remote { error: Box<dyn std::error::Error + Send + Sync>, hint: Option<Hint> },
    /// There is no VMM to choose a snapshot for.
    #[error(transparent)]
    Vmm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn remote(error: impl Hinted + Send + Sync + 'static) -> Self {
        Self::Remote { hint: error.hint(), error: Box::new(error) }
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::NotFound(_) => Some(Hint::new("`quickthaw list` shows the deployed ones")),
            Self::Stored(error) => error.hint(),
            Self::Remote { hint, .. } => hint.clone(),
            Self::Vmm(error) => error.hint(),
            Self::NoSuchVersion(..) | Self::Io(_) => None,
        }
    }
}
