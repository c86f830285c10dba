//! Aliases: names for versions, which may send a share of their requests to a second one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use quickthaw_store::{Alias, Head, Name, Qualifier};
use quickthaw_sys::random_hex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::fields::Fields;
use super::paging::Paging;
use super::target::{Function, edit, read};
use super::view::without_nulls;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Segment, Shared};

/// Lambda publishes a version at once, so scripts give it an alias without waiting. Clients give
/// up on a call after 60 s.
const MAX_WAIT_FOR_BUILD: Duration = Duration::from_secs(50);
const POLL_PERIOD: Duration = Duration::from_millis(500);

#[derive(Deserialize)]
pub struct Path {
    alias: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Selection {
    function_version: Option<String>,
}

fn describe(name: &Name, key: &str, alias: &Alias) -> Value {
    let weights = alias.canary.map(|(number, share)| json!({ number.to_string(): share }));
    without_nulls(json!({
        "AliasArn": name.qualified_arn(&Qualifier::Alias(key.to_owned())),
        "Name": key,
        "FunctionVersion": Qualifier::from(alias.version).to_string(),
        "Description": alias.description,
        "RoutingConfig": weights.map(|weights| json!({ "AdditionalVersionWeights": weights })),
        "RevisionId": alias.revision,
    }))
}

fn find(head: &Head<u64>, name: &Name, key: &str) -> Outcome<Alias> {
    let unknown = || quickthaw_store::Error::NoSuchAlias(name.clone(), key.to_owned()).into();
    head.properties.aliases.get(key).cloned().ok_or_else(unknown)
}

fn changed(mut alias: Alias, mut fields: Fields) -> Outcome<Alias> {
    fields.check_revision(&alias.revision)?;
    match fields.take::<String>("FunctionVersion")?.as_deref().map(Qualifier::parse) {
        Some(Qualifier::Latest) => alias.version = None,
        Some(Qualifier::Number(number)) => alias.version = Some(number),
        Some(_) => return Err(Failure::invalid("FunctionVersion must be a number or $LATEST")),
        None => {}
    }
    if let Some(mut routing) = fields.object("RoutingConfig")? {
        let weights: BTreeMap<u64, f64> =
            routing.take("AdditionalVersionWeights")?.unwrap_or_default();
        routing.finish()?;
        if weights.len() > 1 || weights.values().any(|share| !(0.0..=1.0).contains(share)) {
            return Err(Failure::invalid("AdditionalVersionWeights takes one weight, from 0 to 1"));
        }
        alias.canary = weights.into_iter().next();
    }
    if alias.canary.is_some_and(|(other, _)| alias.version.is_none_or(|number| number == other)) {
        return Err(Failure::invalid(
            "an alias with a weight needs two different numbered versions",
        ));
    }
    alias.description = fields.description()?.unwrap_or(alias.description);
    fields.finish()?;
    Ok(Alias { revision: random_hex::<16>(), ..alias })
}

/// `before` gives the alias as it is without the change.
async fn store(
    daemon: &Arc<Daemon>,
    name: Name,
    key: String,
    fields: Fields,
    before: fn(&Head<u64>, &Name, &str) -> Outcome<Alias>,
) -> Outcome<Json<Value>> {
    let began = Instant::now();
    loop {
        let key = key.clone();
        let fields = fields.clone();
        let stored = edit(daemon, name.clone(), move |name, head| {
            let alias = changed(before(head, name, &key)?, fields.clone())?;
            for number in alias.version.into_iter().chain(alias.canary.map(|(other, _)| other)) {
                head.resolve(name, Some(number))?;
            }
            let described = describe(name, &key, &alias);
            head.properties.aliases.insert(key.clone(), alias);
            Ok(Json(described))
        });
        match stored.await {
            Err(failure) if failure.is_pending && began.elapsed() < MAX_WAIT_FOR_BUILD => {
                tokio::time::sleep(POLL_PERIOD).await
            }
            stored => return stored,
        }
    }
}

pub async fn create(
    State(daemon): Shared,
    Function(name): Function,
    body: Bytes,
) -> Outcome<(StatusCode, Json<Value>)> {
    let mut fields = Fields::parse(&body)?;
    let key: String = fields.need("Name")?;
    fields.clone().need::<String>("FunctionVersion")?;
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if key.len() > 128 || !key.bytes().all(is_allowed) || key.bytes().all(|it| it.is_ascii_digit())
    {
        return Err(Failure::invalid(
            "an alias's Name is 1 to 128 letters, digits, '-' and '_', and no number",
        ));
    }
    let new = |head: &Head<u64>, _: &Name, key: &str| match head.properties.aliases.get(key) {
        Some(_) => Err(Failure::conflict(format!("the alias {key} already exists"))),
        None => Ok(Alias::default()),
    };
    Ok((StatusCode::CREATED, store(&daemon, name, key, fields, new).await?))
}

pub async fn update(
    State(daemon): Shared,
    Function(name): Function,
    Segment(Path { alias }): Segment<Path>,
    body: Bytes,
) -> Outcome<Json<Value>> {
    store(&daemon, name, alias, Fields::parse(&body)?, find).await
}

pub async fn get(
    State(daemon): Shared,
    Function(name): Function,
    Segment(Path { alias }): Segment<Path>,
) -> Outcome<Json<Value>> {
    read(&daemon, name, move |name, head| {
        Ok(Json(describe(name, &alias, &find(&head, name, &alias)?)))
    })
    .await
}

pub async fn list(
    State(daemon): Shared,
    Function(name): Function,
    Parameters(paging): Parameters<Paging>,
    Parameters(selection): Parameters<Selection>,
) -> Outcome<Json<Value>> {
    let wanted = selection.function_version.as_deref().map(Qualifier::parse);
    let page = read(&daemon, name, move |name, head| {
        let aliases = head.properties.aliases.iter().map(|entry| (entry.0.clone(), entry));
        paging.page("Aliases", aliases, |(key, alias)| {
            let is_wanted = wanted.as_ref().is_none_or(|wanted| *wanted == alias.version.into());
            Ok(is_wanted.then(|| describe(name, key, alias)))
        })
    });
    page.await
}

/// Its URL and its policy go with it. As on Lambda, it need not exist.
pub async fn delete(
    State(daemon): Shared,
    Function(name): Function,
    Segment(Path { alias }): Segment<Path>,
) -> Outcome<StatusCode> {
    let deleted = edit(&daemon, name, move |_, head| {
        if head.properties.aliases.remove(&alias).is_some() {
            head.properties.forget(&Qualifier::Alias(alias.clone()));
        }
        Ok(StatusCode::NO_CONTENT)
    });
    deleted.await
}
