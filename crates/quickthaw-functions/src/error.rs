//! What can go wrong with a function. A line that starts with `hint:` says what to do about it.

use std::io;
use std::path::PathBuf;

use quickthaw_sys::Hinted;
use serde::{Deserialize, Serialize};

use crate::Name;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no function named {0}\nhint: `quickthaw list` shows the deployed ones")]
    NotFound(Name),
    #[error("function {0} has no version {1}")]
    NoSuchVersion(Name, u64),
    /// The user's input is at fault.
    #[error("{0}")]
    Invalid(String),
    #[error("the stored file {} is damaged: {cause}\nhint: deploy the function again", .path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "the snapshot of {name} does not fit this host: {difference}\n\
         hint: deploy the function again, or start it without the snapshot with `invoke --boot`"
    )]
    Incompatible { name: Name, difference: String },
    #[error("{program} is not installed\nhint: sudo apt-get install {package}")]
    ToolMissing { program: &'static str, package: &'static str },
    #[error("{step} failed{}", quickthaw_sys::quote(.output))]
    Tool { step: String, output: String },
    /// The function's code is at fault.
    #[error("{during}: {error}")]
    Function { during: String, error: FunctionError },
    /// The guest broke the protocol, or its VM ended.
    #[error("{0}")]
    Guest(String),
    /// A shared store has failed, or holds damaged data.
    #[error("{0}")]
    Shared(String),
    #[error(transparent)]
    Restore(#[from] quickthaw_restore::Error),
    #[error(transparent)]
    Vm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Format(#[from] quickthaw_sys::envelope::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<quickthaw_sys::stored::Error> for Error {
    fn from(error: quickthaw_sys::stored::Error) -> Self {
        Self::Guest(error.with_hint())
    }
}

impl From<quickthaw_sys::text::Error> for Error {
    fn from(error: quickthaw_sys::text::Error) -> Self {
        Self::Invalid(error.with_hint())
    }
}

impl From<quickthaw_image::Error> for Error {
    fn from(error: quickthaw_image::Error) -> Self {
        match error {
            quickthaw_image::Error::ToolMissing { program, package } => {
                Self::ToolMissing { program, package }
            }
            _ if error.is_users_fault() => Self::Invalid(error.with_hint()),
            _ => Self::Guest(error.with_hint()),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether this host lacks something that the work needs.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::ToolMissing { .. } | Self::Vm(quickthaw_vm::Error::Unavailable { .. }))
    }

    pub(crate) fn damaged(path: impl Into<PathBuf>, cause: impl ToString) -> Self {
        Self::Damaged { path: path.into(), cause: cause.to_string() }
    }
}

/// A failure of the function's own, as Lambda reports one.
#[derive(Clone, Debug)]
pub struct FunctionError {
    /// JSON, if the runtime follows the rules.
    pub document: Vec<u8>,
    /// The guest can take no more events.
    pub fatal: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Document {
    error_type: String,
    error_message: String,
}

impl FunctionError {
    pub(crate) fn fatal(error_type: impl Into<String>, message: impl Into<String>) -> Self {
        let document = Document { error_type: error_type.into(), error_message: message.into() };
        Self { document: serde_json::to_vec(&document).unwrap_or_default(), fatal: true }
    }

    pub(crate) fn during(self, step: impl Into<String>) -> Error {
        Error::Function { during: step.into(), error: self }
    }
}

impl std::fmt::Display for FunctionError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = match serde_json::from_slice::<Document>(&self.document) {
            Ok(Document { error_type, error_message }) if !error_type.is_empty() => {
                format!("{error_type}: {error_message}")
            }
            _ => String::from_utf8_lossy(&self.document).into_owned(),
        };
        write!(f, "{text:.4000}")
    }
}
