//! Why a restore or a recording failed.

use std::io;

use quickthaw_sys::{Hint, Hinted, envelope};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("strategy {strategy} cannot run here")]
    CannotRun {
        strategy: String,
        #[source]
        cause: quickthaw_vm::Error,
    },
    /// The snapshot's pages could not be copied, or taken out of the page cache.
    #[error("cannot record: {0}")]
    CannotRecord(io::Error),
    #[error("no run was recorded")]
    NoRuns,
    #[error(transparent)]
    Vm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Format(#[from] envelope::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::CannotRun { cause, .. } | Self::Vm(cause) => cause.hint(),
            Self::CannotRecord(_) | Self::NoRuns | Self::Format(_) | Self::Io(_) => None,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;
