//! How errors reach people: with their causes, with a hint, or as a line in the debug log.

use std::borrow::Cow;
use std::error::Error;
use std::fmt::{self, Display};
use std::panic::Location;

/// What the user can do about an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hint(Cow<'static, str>);

impl Hint {
    pub fn new(text: impl Into<Cow<'static, str>>) -> Self {
        Self(text.into())
    }
}

impl Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An error that may know its remedy. One that wraps another passes that one's hint on.
pub trait Hinted: Error + Sized {
    fn hint(&self) -> Option<Hint>;

    /// The error, its causes, and a last line with the hint.
    fn with_hint(&self) -> String {
        match self.hint() {
            Some(hint) => format!("{}\nhint: {hint}", explain(self)),
            None => explain(self),
        }
    }
}

/// An error that is only ever shown, so that no caller needs to tell it from another.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    message: String,
    hint: Option<Hint>,
}

impl Problem {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), hint: None }
    }

    /// A copy of what `error` says.
    pub fn of(error: &impl Hinted) -> Self {
        Self { message: explain(error), hint: error.hint() }
    }

    /// Puts `context` and a colon in front.
    #[must_use]
    pub fn after(self, context: impl Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    #[must_use]
    pub fn advise(self, hint: impl Into<Cow<'static, str>>) -> Self {
        Self { hint: Some(Hint::new(hint)), ..self }
    }
}

impl Hinted for Problem {
    fn hint(&self) -> Option<Hint> {
        self.hint.clone()
    }
}

/// An error with its causes, on one line.
pub fn explain(error: &dyn Error) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// For a failure that the work can go on without.
pub trait OrLog<T> {
    /// Like [`Result::ok`], but an error leaves the debug event "cannot `action`".
    fn or_log(self, action: &str) -> Option<T>;
}

impl<T, E: Display> OrLog<T> for Result<T, E> {
    #[track_caller]
    fn or_log(self, action: &str) -> Option<T> {
        let at = Location::caller();
        self.inspect_err(|cause| tracing::debug!(%cause, %at, "cannot {action}")).ok()
    }
}

/// The last lines of `output`, indented to follow an error message.
pub fn quote(output: &str) -> String {
    let lines: Vec<_> = output.lines().filter(|line| !line.trim().is_empty()).collect();
    lines[lines.len().saturating_sub(12)..].iter().flat_map(|line| ["\n  | ", line]).collect()
}
