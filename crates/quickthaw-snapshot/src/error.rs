//! The one error type. It hides the internal crates' errors, so that those can change.

use std::fmt;

use quickthaw_sys::{Hint, with_real_paths};

/// What went wrong. Its text names the file and the cause, and may end with a `hint:` line.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    step: Step,
    kind: ErrorKind,
    message: String,
    hint: Option<Hint>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.hint.as_ref().map_or(Ok(()), |hint| write!(f, "\nhint: {hint}"))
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
    /// No snapshot has that name.
    NoSuchName,
    /// The name is another snapshot's.
    NameTaken,
    /// The text cannot be a name.
    BadName,
    /// This host's CPU lacks something of the one that the snapshot was saved on.
    OtherCpu,
    /// Anything else, such as a missing permission or a full disk.
    Other,
}

/// What was being done when an [`Error`] came, in the order of a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Tracing Firecracker up to its `mmap` of the memory file.
    Attach,
    /// Opening and checking the snapshot's files, or the folder with its data.
    Open,
    /// Turning the profile and the settings into a plan.
    Plan,
    /// Starting to install pages ahead of need.
    Prefetch,
    /// Changing Firecracker's mappings of guest memory.
    Map,
    /// Answering a VM's faults through userfaultfd.
    Serve,
    /// Watching what the guest touches.
    Record,
    /// Writing the profile, and what goes with it.
    Store,
    /// Hashing the memory file, punching its holes, and writing the packed copy.
    Build,
    /// Listing or removing learnt data or names.
    Collect,
    /// Storing a snapshot under a name.
    Save,
    /// Writing a named snapshot's files.
    Checkout,
}

impl Error {
    /// The step that failed.
    pub fn step(&self) -> Step {
        self.step
    }

    /// The kind of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn hinting(self, hint: Option<Hint>) -> Self {
        Self { hint, ..self }
    }
}

impl Step {
    pub(crate) fn error(self, kind: ErrorKind, message: impl fmt::Display) -> Error {
        Error { step: self, kind, message: with_real_paths(&message.to_string()), hint: None }
    }

    pub(crate) fn failed(self, cause: impl fmt::Display) -> Error {
        let action = match self {
            Self::Attach => "trace Firecracker",
            Self::Open => "open the snapshot",
            Self::Plan => "plan the restore",
            Self::Prefetch => "start loading",
            Self::Map => "map guest memory",
            Self::Serve => "serve the VM's faults",
            Self::Record => "record the restore",
            Self::Store => "store what was learnt",
            Self::Build => "build the packed copy",
            Self::Collect => "list or remove learnt data",
            Self::Save => "save the snapshot",
            Self::Checkout => "write the snapshot's files",
        };
        self.error(ErrorKind::Other, format_args!("cannot {action}: {cause}"))
    }
}

/// Names the step in which an internal error came.
pub(crate) trait During<T> {
    fn during(self, step: Step) -> Result<T, Error>;
}

impl<T, E: fmt::Display> During<T> for Result<T, E> {
    fn during(self, step: Step) -> Result<T, Error> {
        self.map_err(|cause| step.failed(cause))
    }
}
