//! Why the daemon cannot start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use quickthaw_sys::{Hint, Hinted, text};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another daemon is serving {}", .0.display())]
    AlreadyServing(PathBuf),
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] io::Error),
    #[error("{}{}: {cause}", .path.display(), .line.map_or(String::new(), |n| format!(", line {n}")))]
    Settings { path: PathBuf, line: Option<usize>, cause: String },
    #[error("other users can open {}", .0.display())]
    SecretExposed(PathBuf),
    /// With the name of the file or the variable.
    #[error("{0} must be one line of printable ASCII")]
    SecretMalformed(String),
    #[error(transparent)]
    Text(#[from] text::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::SecretExposed(_) => {
                Some(Hint::new("delete it to get a new secret, or chmod 600 it"))
            }
            Self::Text(error) => error.hint(),
            _ => None,
        }
    }
}
