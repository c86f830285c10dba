//! The calls of AWS Lambda's API, and how they name a function.

mod catalog;
mod invoke;

use quickthaw_store::Name;
use serde::Deserialize;

pub use self::catalog::{get, list};
pub use self::invoke::{invoke, request, respond, wants_log};
use crate::failure::{Failure, Outcome};

const LATEST: &str = "$LATEST";
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Qualified {
    qualifier: Option<String>,
}

/// Reads a name, a partial ARN or an ARN, each with or without a qualifier.
fn target(text: &str, Qualified { qualifier }: Qualified) -> Outcome<(Name, Option<u64>)> {
    let (name, suffix) = match text.split(':').collect::<Vec<_>>()[..] {
        [name] | [_, "function", name] | ["arn", _, "lambda", _, _, "function", name] => {
            (name, None)
        }
        [name, suffix]
        | [_, "function", name, suffix]
        | ["arn", _, "lambda", _, _, "function", name, suffix] => (name, Some(suffix)),
        _ => (text, None),
    };
    let name: Name = name.parse().map_err(Failure::invalid)?;
    if suffix.zip(qualifier.as_deref()).is_some_and(|(suffix, qualifier)| suffix != qualifier) {
        return Err(Failure::invalid("the name and the Qualifier ask for different versions"));
    }
    let number = |text: &str| {
        text.parse().map_err(|_| Failure::not_found(format!("{name} has no version {text:.128}")))
    };
    let version = suffix.or(qualifier.as_deref()).filter(|&text| text != LATEST).map(number);
    Ok((name.clone(), version.transpose()?))
}
