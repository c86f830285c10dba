//! What can go wrong with a VMM.

use std::io;

use quickthaw_sys::{Hint, Hinted, quote};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This host cannot run that VMM.
    #[error("{reason}")]
    Unavailable { reason: String, fix: String },
    #[error("{vmm} failed: {cause}{}", quote(.output))]
    Vmm { vmm: &'static str, cause: String, output: String },
    #[error("this host does not allow changing the VMM's mappings with ptrace: {0}")]
    PtraceForbidden(io::Error),
    #[error("cannot set up the guest's network: {0}")]
    Network(NetworkError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The step at which a guest's network could not be set up.
#[derive(Debug, thiserror::Error)]
pub enum NetworkError {
    #[error("cannot {step}: {cause}")]
    Kernel { step: &'static str, cause: io::Error },
    #[error("nft failed{}", quote(.output))]
    Rules { output: String },
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Unavailable { fix, .. } => Some(Hint::new(fix.clone())),
            Self::PtraceForbidden(_) => Some(Hint::new("`quickthaw doctor` says how to allow it")),
            Self::Vmm { .. } | Self::Network(_) | Self::Io(_) => None,
        }
    }
}
