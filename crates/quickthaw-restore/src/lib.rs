//! Restores a snapshot under a strategy.
//!
//! Each module in `strategies` turns a [`Snapshot`] into a [`recipe::Recipe`]: what to load, what
//! to map, and who serves faults. [`thaw()`] carries any recipe out on any VMM.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod packed;
mod populate;
pub mod recipe;
pub mod record;
mod recording;
pub mod sets;
mod settings;
mod snapshot;
mod strategies;
mod strategy;
mod thaw;
pub mod timeline;

use std::io;

pub use self::recording::Recording;
pub use self::snapshot::{MEMORY, STATE, Snapshot};
pub use self::strategies::choice::Choice;
pub use self::strategy::Strategy;
pub use self::thaw::{Thawed, thaw};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("strategy {strategy} cannot run here")]
    CannotRun {
        strategy: String,
        #[source]
        cause: quickthaw_vm::Error,
    },
    #[error(transparent)]
    Vm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Format(#[from] quickthaw_sys::envelope::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl quickthaw_sys::Hinted for Error {
    fn hint(&self) -> Option<quickthaw_sys::Hint> {
        match self {
            Self::CannotRun { cause, .. } | Self::Vm(cause) => cause.hint(),
            Self::Format(_) | Self::Io(_) => None,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;
