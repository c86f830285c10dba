//! Why a build failed.

use std::io;

use quickthaw_sys::{Hint, Hinted, quote, stored, text};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Text(#[from] text::Error),
    #[error("the image is for {os}/{architecture}")]
    OtherPlatform { os: String, architecture: String },
    #[error("{program} is not installed")]
    ToolMissing { program: &'static str, package: &'static str },
    #[error("{step} failed{}", quote(.output))]
    Tool { step: String, output: String },
    #[error(transparent)]
    Cache(#[from] stored::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether other input would mend it.
    pub fn is_users_fault(&self) -> bool {
        !matches!(self, Self::ToolMissing { .. } | Self::Cache(_) | Self::Io(_))
    }

    /// Whether this host lacks something that the build needs.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::ToolMissing { .. })
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Text(error) => error.hint(),
            Self::OtherPlatform { .. } => Some(Hint::new("build it with --platform linux/amd64")),
            Self::ToolMissing { package, .. } => {
                Some(Hint::new(format!("sudo apt-get install {package}")))
            }
            Self::Cache(error) => error.hint(),
            _ => None,
        }
    }
}
