//! The one error type. It hides the internal crates' errors, so that those can change.

use std::{fmt, io};

use quickthaw_sys::Hint;

/// What went wrong. Its text names the file and the cause, and may end with a `hint:` line.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<Hint>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "\nhint: {hint}"))
    }
}

/// The kinds of [`Error`] that a caller may treat differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The state and memory files are not a whole, full snapshot. Do not restore them.
    BadSnapshot,
    /// There is no usable profile. The snapshot restores as it would without Quickthaw.
    NoProfile,
    /// The VMM ended, or did not behave as Firecracker does.
    Vmm,
    /// Anything else, such as a missing permission or a full disk.
    Other,
}

impl Error {
    /// The kind of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn hinting(self, hint: Option<Hint>) -> Self {
        Self { hint, ..self }
    }
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl fmt::Display) -> Error {
        Error { kind: self, message: message.to_string(), hint: None }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        other(error)
    }
}

pub(crate) fn other(error: impl fmt::Display) -> Error {
    ErrorKind::Other.because(error)
}
