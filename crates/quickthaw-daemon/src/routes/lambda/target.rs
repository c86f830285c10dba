//! How a call names a function.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use quickthaw_store::{Head, Name, Qualifier};
use serde::Deserialize;

use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Segment};

/// From a name, a partial ARN or an ARN in the path, each with or without a qualifier.
#[derive(Debug)]
pub struct Target(pub Name, pub Qualifier);

/// A [`Target`] that has no qualifier.
pub struct Function(pub Name);

#[derive(Deserialize)]
struct Path {
    name: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Query {
    qualifier: Option<String>,
}

impl Target {
    pub fn parse(text: &str, qualifier: Option<&str>) -> Outcome<Self> {
        let (name, suffix) = match text.split(':').collect::<Vec<_>>()[..] {
            [name] | [_, "function", name] | ["arn", _, "lambda", _, _, "function", name] => {
                (name, None)
            }
            [name, suffix]
            | [_, "function", name, suffix]
            | ["arn", _, "lambda", _, _, "function", name, suffix] => (name, Some(suffix)),
            _ => (text, None),
        };
        let name = name.parse().map_err(Failure::invalid)?;
        if suffix.zip(qualifier).is_some_and(|(suffix, qualifier)| suffix != qualifier) {
            return Err(Failure::invalid("the name and the Qualifier ask for different versions"));
        }
        Ok(Self(name, suffix.or(qualifier).map(Qualifier::parse).unwrap_or_default()))
    }

    pub fn unqualified(self) -> Outcome<Name> {
        match self {
            Self(name, Qualifier::Latest) => Ok(name),
            _ => Err(Failure::invalid(
                "this call is for the function, and not for a version or an alias",
            )),
        }
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Outcome<Self> {
        let Segment(Path { name }) = Segment::from_request_parts(head, state).await?;
        let Parameters(Query { qualifier }) = Parameters::from_request_parts(head, state).await?;
        Self::parse(&name, qualifier.as_deref())
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Function {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Outcome<Self> {
        Target::from_request_parts(head, state).await?.unqualified().map(Self)
    }
}

fn check_exists(head: &Head<u64>, name: &Name) -> Outcome<()> {
    head.exists().then_some(()).ok_or_else(|| quickthaw_store::Error::NotFound(name.clone()).into())
}

/// The head of a function that exists. A client must read what it has written through any host, so
/// this is the newest, unless the bucket cannot be reached.
pub fn newest(daemon: &Daemon, name: &Name) -> Outcome<Head<u64>> {
    let head = daemon.registry.head(name, &|_| false);
    let head =
        head.or_else(|error| daemon.registry.head(name, &Head::exists).map_err(|_| error))?;
    check_exists(&head, name)?;
    Ok(head)
}

/// [`Daemon::edit`], for a function that exists.
pub async fn edit<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    name: Name,
    change: impl Fn(&Name, &mut Head<u64>) -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    let checked = move |daemon: &Arc<Daemon>| {
        daemon.edit(&name, |head| check_exists(head, &name).and_then(|()| change(&name, head)))
    };
    daemon.blocking(checked).await
}

/// Looks at the [`newest`] head.
pub async fn read<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    name: Name,
    look: impl FnOnce(&Name, Head<u64>) -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    daemon.blocking(move |daemon| look(&name, newest(daemon, &name)?)).await
}
