//! Why a function could not be deployed, started or recorded.

use std::io;

use quickthaw_store::manifest::MAX_SAMPLES;
use quickthaw_store::{InvalidConfig, Name};
use quickthaw_sys::{Hint, Hinted, stored};

use crate::agent::GuestError;
use crate::request::{FunctionError, InvalidEvent};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] InvalidConfig),
    #[error("there are {0} sample events, and the limit is {MAX_SAMPLES}")]
    TooManySamples(usize),
    #[error(transparent)]
    Event(#[from] InvalidEvent),
    #[error("sample {number} describes no HTTP request: {cause}")]
    NoRequest { number: usize, cause: String },
    /// The function's code is at fault.
    #[error("{during}: {error}")]
    Function { during: String, error: FunctionError },
    /// The function has failed, and the build had seen a likely cause.
    #[error("{error}")]
    WithLikelyCause { error: Box<Error>, cause: String },
    #[error("the snapshot of {name} does not fit this host: {difference}")]
    Incompatible { name: Name, difference: String },
    #[error("version {number} of {name} holds the state of a VM, which a boot would lose")]
    OnlyInSnapshot { name: Name, number: u64, source: Box<Error> },
    #[error("the VM's state cannot be published: {0}")]
    SharedGenerators(String),
    #[error("version {number} of {name} is not the current one, which alone may use the volume")]
    NotCurrent { name: Name, number: u64 },
    #[error("the one guest of {0} has had no room for another request")]
    Crowded(Name),
    /// With the words of the error, which another request has got.
    #[error("the server could not be started: {0}")]
    NotStarted(String),
    #[error(transparent)]
    Guest(#[from] GuestError),
    #[error(transparent)]
    Store(#[from] quickthaw_store::Error),
    #[error(transparent)]
    Image(#[from] quickthaw_image::Error),
    #[error(transparent)]
    Restore(#[from] quickthaw_restore::Error),
    #[error(transparent)]
    Vm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn function(during: impl Into<String>, error: FunctionError) -> Self {
        Self::Function { during: during.into(), error }
    }

    /// Whether a bucket has failed, which another way to start would need as well.
    pub(crate) fn is_remote(&self) -> bool {
        matches!(self, Self::Store(quickthaw_store::Error::Remote { .. }))
    }
}

impl From<stored::Error> for Error {
    fn from(error: stored::Error) -> Self {
        Self::Store(error.into())
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Incompatible { .. } => Some(Hint::new(
                "deploy the function again, or start it without the snapshot with `invoke --boot`",
            )),
            Self::OnlyInSnapshot { .. } => Some(Hint::new(
                "invoke it on a host like the one that took the snapshot, or roll back",
            )),
            Self::SharedGenerators(_) => Some(Hint::new(
                "if that does no harm, start the VM from a version deployed with --share-generators",
            )),
            Self::NoRequest { .. } => {
                Some(Hint::new(r#"write one like {"method": "GET", "path": "/"}"#))
            }
            Self::WithLikelyCause { cause, .. } => Some(Hint::new(cause.clone())),
            Self::Event(error) => error.hint(),
            Self::Store(error) => error.hint(),
            Self::Image(error) => error.hint(),
            Self::Restore(error) => error.hint(),
            Self::Vm(error) => error.hint(),
            _ => None,
        }
    }
}
