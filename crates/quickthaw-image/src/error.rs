//! Why a build failed.

use std::fmt::{self, Display};
use std::io;
use std::path::{Path, PathBuf};

use quickthaw_sys::{Hint, Hinted, Problem, quote, stored, text};
use rustix::io::Errno;

use crate::{MAX_LAYERS, Runtime};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", .path.display())]
    Source { path: PathBuf, source: io::Error },
    #[error("cannot unpack the archive")]
    Archive(#[source] io::Error),
    #[error("the handler {0:?} is not of the form module.function")]
    Handler(String),
    #[error("the function has no file with a handler of a usual name")]
    NoHandler,
    #[error("neither the function nor a layer has a file `bootstrap`")]
    NoBootstrap,
    #[error("a server has no handler: --command says what to run")]
    HandlerOfServer,
    #[error("nothing says how to start the server")]
    NoServerCommand,
    #[error("{} cannot be {what}, since the system needs it", .path.display())]
    SystemPath { what: &'static str, path: PathBuf },
    #[error("{} is named both as scratch and as a volume", .0.display())]
    ScratchAndVolume(PathBuf),
    #[error("there is no runtime {:?}", format!("{:.64}", .0))]
    UnknownRuntime(String),
    #[error("there is no built-in runtime for {0}")]
    OtherLanguage(&'static str),
    #[error("{} has Windows line ends (CRLF), so its first line names no program", .0.display())]
    LineEnds(PathBuf),
    #[error("{} starts with a byte-order mark, so its first line names no program", .0.display())]
    ByteOrderMark(PathBuf),
    #[error("{} was built for another CPU or system than Linux on x86_64", .0.display())]
    ForeignProgram(PathBuf),
    #[error("a function has at most {MAX_LAYERS} layers")]
    TooManyLayers,
    #[error("in layer {number}")]
    InLayer { number: usize, source: Box<Error> },
    /// A file that declares dependencies.
    #[error("{file}: {flaw}")]
    Declaration { file: String, flaw: String },
    /// With pip's or npm's own words.
    #[error("a dependency cannot be had for {runtime}{}", quote(.output))]
    NoPackage { runtime: Runtime, output: String },
    #[error("the host's package index lacks AWS's runtime client or boto3{}", quote(.output))]
    NoClient { output: String },
    #[error("building {subject} in a guest failed{}", quote(.output))]
    Build { subject: String, output: String },
    #[error("cannot run a guest for a build")]
    Guest(#[source] Problem),
    #[error("{0:?} is not the name of a Debian package")]
    Package(String),
    #[error(transparent)]
    Text(#[from] text::Error),
    #[error("{line}")]
    Requirement { line: Line, source: Refusal },
    #[error("cannot use the kernel {}", .path.display())]
    Kernel { path: PathBuf, source: KernelError },

    #[error("cannot use the image")]
    Container(#[source] io::Error),
    #[error("the layer {}", .path.display())]
    Layer { path: PathBuf, source: io::Error },
    #[error("the image is for {os}/{architecture}")]
    OtherPlatform { os: String, architecture: String },
    #[error("{0} cannot be added to a container image")]
    NotForContainer(&'static str),
    #[error("the image has neither an ENTRYPOINT nor a CMD")]
    NoCommand,

    #[error("{program} is not installed")]
    ToolMissing { program: &'static str, package: &'static str },
    #[error("cannot run {}: its file system is mounted noexec", .0.display())]
    NoExec(PathBuf),
    #[error("cannot run {}", .program.display())]
    Spawn { program: PathBuf, source: io::Error },
    #[error("cannot confine the build")]
    Sandbox(#[from] landlock::RulesetError),
    #[error("{step} failed{}", quote(.output))]
    Tool { step: &'static str, output: String, is_users_fault: bool },
    /// The line itself is not shown, since it may hold a password.
    #[error("{0}: this is not valid in pip's configuration")]
    PipConfig(Line),
    #[error(transparent)]
    Cache(#[from] stored::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

/// A line of a text file, counted from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub file: PathBuf,
    pub number: usize,
}

impl Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}", self.file.display(), self.number)
    }
}

/// Why a line of a function's requirements is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this path is absolute, or leads out of the function")]
    Outside,
    #[error("a function cannot make the host fetch a URL")]
    Url,
    #[error("a function cannot read the host's variables")]
    Variable,
    #[error("a function cannot change the host's package indexes, or which hosts it trusts")]
    Index,
    #[error("the function has no file {0:?}")]
    Missing(String),
    #[error("{0:?} is not an option of a requirements file")]
    UnknownOption(String),
    #[error("{0} needs a value")]
    NoValue(&'static str),
    #[error("this is not a valid requirement")]
    Malformed,
    #[error("the requirements are spread over more than {0} files")]
    TooManyFiles(usize),
}

#[derive(Debug, thiserror::Error)]
pub enum KernelError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("it is neither an ELF vmlinux nor a bzImage")]
    Format,
    #[error("it is truncated")]
    Truncated,
    #[error("it is compressed with something else than gzip, lz4, xz or zstd")]
    Compression,
}

impl Error {
    /// Whether other input would mend it.
    pub fn is_users_fault(&self) -> bool {
        match self {
            Self::Source { source, .. }
            | Self::Archive(source)
            | Self::Container(source)
            | Self::Layer { source, .. }
            | Self::Kernel { source: KernelError::Unreadable(source), .. }
            | Self::Text(text::Error::Unreadable { source, .. }) => !is_hosts_fault(source),
            Self::InLayer { source, .. } => source.is_users_fault(),
            Self::Handler(_)
            | Self::Package(_)
            | Self::Text(_)
            | Self::Requirement { .. }
            | Self::Kernel { .. }
            | Self::OtherPlatform { .. }
            | Self::NotForContainer(_)
            | Self::NoHandler
            | Self::NoBootstrap
            | Self::HandlerOfServer
            | Self::NoServerCommand
            | Self::SystemPath { .. }
            | Self::ScratchAndVolume(_)
            | Self::UnknownRuntime(_)
            | Self::OtherLanguage(_)
            | Self::LineEnds(_)
            | Self::ByteOrderMark(_)
            | Self::ForeignProgram(_)
            | Self::TooManyLayers
            | Self::Declaration { .. }
            | Self::NoPackage { .. }
            | Self::Build { .. }
            | Self::NoCommand => true,
            Self::Tool { is_users_fault, .. } => *is_users_fault,
            Self::ToolMissing { .. }
            | Self::NoExec(_)
            | Self::Spawn { .. }
            | Self::Sandbox(_)
            | Self::PipConfig(_)
            | Self::Guest(_)
            | Self::NoClient { .. }
            | Self::Cache(_)
            | Self::Io(_) => false,
        }
    }

    /// Whether this host lacks something that the build needs.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::ToolMissing { .. })
    }

    /// For `map_err`, where one of the function's own files is read.
    pub(crate) fn in_source(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Source { path: path.to_owned(), source }
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        Some(Hint::new(match self {
            Self::Text(error) => return error.hint(),
            Self::Requirement { source, .. } => return source.hint(),
            Self::InLayer { source, .. } => return source.hint(),
            Self::Guest(problem) => return problem.hint(),
            Self::Cache(error) => return error.hint(),
            Self::UnknownRuntime(_) => format!("take one of {}", Runtime::names()),
            Self::ToolMissing { program: "micromamba", .. } => format!(
                "every runtime but {} comes from conda-forge; see https://mamba.readthedocs.io",
                Runtime::DEFAULT_PYTHON
            ),
            Self::ToolMissing { package, .. } => format!("sudo apt-get install {package}"),
            _ => self.fixed_hint()?.into(),
        }))
    }
}

impl Error {
    fn fixed_hint(&self) -> Option<&'static str> {
        Some(match self {
            Self::OtherPlatform { .. } => "build it with --platform linux/amd64",
            Self::NoHandler => "name it with --handler, as FILE.FUNCTION without the file's ending",
            Self::NoServerCommand => {
                "give --command, or add a Procfile, a `start` script in package.json or a `bootstrap`"
            }
            Self::SystemPath { .. } => "name the folder that holds the server's own data",
            Self::OtherLanguage(_) => {
                "deploy a container image with AWS's runtime client for it, or add a `bootstrap` that \
                 starts that client, and the language's Debian package with --package"
            }
            Self::LineEnds(_) | Self::ByteOrderMark(_) => {
                "save it as plain UTF-8 with LF line ends, as dos2unix does"
            }
            Self::ForeignProgram(_) => "build it for linux/amd64",
            Self::NoPackage { .. } => {
                "check its name and version, or choose a --runtime that it has a wheel for; \
                 `--no-binary NAME` in requirements.txt builds it from source instead"
            }
            Self::Build { .. } => {
                "the guest has no network: add the headers and tools that the build lacks with \
                 --package, or build the package yourself and put it into the function"
            }
            _ => return None,
        })
    }
}

impl Hinted for Refusal {
    fn hint(&self) -> Option<Hint> {
        Some(Hint::new(match self {
            Self::Outside | Self::Url => {
                "put the file into the function's directory, and name it by a relative path"
            }
            Self::Index => {
                "remove the option, and set it in pip.conf or a PIP_* variable on the host that builds"
            }
            _ => return None,
        }))
    }
}

/// Whether `error` tells of the host's state, and nothing about the file that was being read.
pub fn is_hosts_fault(error: &io::Error) -> bool {
    // Kinds are compared because added context drops the number.
    [Errno::IO, Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOSPC, Errno::DQUOT, Errno::ROFS]
        .iter()
        .any(|errno| errno.kind() == error.kind())
}

/// `None` if the file is not there. A read that failed is never taken for that.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match result {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

/// Like [`if_present`], for a file of the host that also counts as absent if it is closed to this user.
pub fn if_accessible<T>(path: &Path, result: io::Result<T>) -> io::Result<Option<T>> {
    match if_present(result) {
        Err(cause) if !is_hosts_fault(&cause) => {
            tracing::debug!(path = %path.display(), %cause, "the build goes without a file");
            Ok(None)
        }
        result => result.map_err(|error| about(path, error)),
    }
}

/// Puts a file's name before `error`, and keeps its kind.
pub fn about(name: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{:.200}: {error}", name.to_string_lossy()))
}
