//! What goes wrong with a name, on its way to becoming an [`Error`].

use std::fmt::Display;
use std::io;

use quickthaw_pages::Error::{Damaged, Missing};
use quickthaw_sys::{Hinted, Problem, envelope};

use crate::{Error, ErrorKind, Step};

#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    pub problem: Problem,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, problem: Problem::new(message) }
    }

    pub fn bad(message: impl Display) -> Self {
        Self::new(ErrorKind::BadSnapshot, message)
    }

    pub fn advise(self, hint: &'static str) -> Self {
        Self { problem: self.problem.advise(hint), ..self }
    }

    /// The message becomes "cannot `action`: ...".
    pub fn during(self, step: Step, action: impl Display) -> Error {
        step.error(self.kind, format_args!("cannot {action}: {self}")).hinting(self.problem.hint())
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.problem.fmt(f)
    }
}

impl From<quickthaw_pages::Error> for Failure {
    fn from(error: quickthaw_pages::Error) -> Self {
        let kind = match error {
            Missing(_) | Damaged { .. } => ErrorKind::BadSnapshot,
            _ => ErrorKind::Other,
        };
        Self { kind, problem: Problem::of(&error) }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(ErrorKind::Other, error)
    }
}

impl From<envelope::Error> for Failure {
    fn from(error: envelope::Error) -> Self {
        Self::new(ErrorKind::Other, error)
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self { kind: ErrorKind::Other, problem }
    }
}
