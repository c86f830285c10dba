//! PublishVersion, ListVersionsByFunction and DeleteFunction.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Extension, State};
use axum::http::StatusCode;
use quickthaw_store::Qualifier;
use serde_json::Value;

use super::catalog::is_listed;
use super::fields::Fields;
use super::paging::{Paging, key};
use super::target::{Function, Target, edit, newest};
use super::view::View;
use crate::access::Credential;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Shared};
use crate::updates::check_unchanged;

/// The current version has its number already, and is only pinned.
pub async fn publish(
    State(daemon): Shared,
    Function(name): Function,
    body: Bytes,
) -> Outcome<(StatusCode, Json<Value>)> {
    let mut fields = Fields::parse(&body)?;
    let published = daemon.blocking(move |daemon| {
        let head = newest(daemon, &name)?;
        check_unchanged(&head, &name, head.current())?;
        let view = View::stored(&*daemon.registry.manifest(&name, None)?);
        fields.check_revision(&view.revision(&name))?;
        let code = view.lambda.as_ref().and_then(|lambda| lambda.code.as_ref());
        let expected = fields.take::<String>("CodeSha256")?;
        if expected.is_some_and(|expected| code.is_none_or(|zip| zip.sha256 != expected)) {
            return Err(Failure::invalid("CodeSha256 is not that of the function's code"));
        }
        let description = fields.description()?;
        fields.finish()?;
        let properties = daemon.edit(&name, |head| {
            check_unchanged(head, &name, Some(view.number))?;
            head.properties.pinned.entry(view.number).or_insert(description.clone());
            Ok(head.properties.clone())
        })?;
        let qualifier = Qualifier::Number(view.number);
        Ok(view.describe(&name, &qualifier, &properties))
    });
    Ok((StatusCode::CREATED, Json(published.await?)))
}

pub async fn list(
    State(daemon): Shared,
    Function(name): Function,
    Extension(credential): Extension<Credential>,
    Parameters(paging): Parameters<Paging>,
) -> Outcome<Json<Value>> {
    let page = daemon.blocking(move |daemon| {
        let head = newest(daemon, &name)?;
        let mut numbers = head.numbers();
        numbers.sort_unstable();
        let all = [None].into_iter().chain(numbers.into_iter().map(Some));
        paging.page("Versions", all.map(|it| (key(it.unwrap_or(0)), it)), |number| {
            let qualifier = Qualifier::from(number);
            let view = match View::find(daemon, &head, &name, &qualifier) {
                // A deploy has just removed it.
                Err(failure) if failure.status == StatusCode::NOT_FOUND => return Ok(None),
                // One version whose folder is gone must not hide the others.
                Err(failure) if failure.is_damage => return Ok(None),
                view => view?.seen_with(credential),
            };
            let is_shown = number.is_none() || is_listed(&view, &head.properties);
            Ok(is_shown.then(|| view.describe(&name, &qualifier, &head.properties)))
        })
    });
    page.await
}

pub async fn delete(State(daemon): Shared, Target(name, qualifier): Target) -> Outcome<StatusCode> {
    let number = match qualifier {
        Qualifier::Latest => {
            daemon.blocking(move |daemon| daemon.delete(&name, false)).await?;
            return Ok(StatusCode::NO_CONTENT);
        }
        Qualifier::Number(number) => number,
        Qualifier::Alias(_) => {
            return Err(Failure::invalid("an alias is deleted with DeleteAlias"));
        }
    };
    let removed = edit(&daemon, name, move |name, head| {
        head.resolve(name, Some(number))?;
        if let Some(alias) = head.properties.aliases_of(number).next() {
            return Err(Failure::conflict(format!("the alias {alias} uses version {number}")));
        }
        head.properties.forget(&Qualifier::Number(number));
        head.remove(number);
        Ok(StatusCode::NO_CONTENT)
    });
    removed.await
}
