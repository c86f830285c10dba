//! Tags, reserved concurrency and code signing.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use quickthaw_store::{Concurrency, Config, Head, Name};
use serde_json::{Value, json};

use super::fields::Fields;
use super::target::{Function, edit, newest, read};
use super::view::without_nulls;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::Shared;

const RESERVED: &str = "ReservedConcurrentExecutions";

pub type Tags = BTreeMap<String, String>;

/// Lambda's limits.
pub fn check_tags(tags: &Tags) -> Outcome<()> {
    let fits = |(key, value): (&String, &String)| {
        (1..=128).contains(&key.chars().count()) && value.chars().count() <= 256
    };
    let message =
        "a function has at most 50 Tags, with 1 to 128 characters in a key and 256 in a value";
    (tags.len() <= 50 && tags.iter().all(fits))
        .then_some(())
        .ok_or_else(|| Failure::invalid(message))
}

pub async fn tags(State(daemon): Shared, Function(name): Function) -> Outcome<Json<Value>> {
    read(&daemon, name, |_, head| Ok(Json(json!({ "Tags": head.properties.tags })))).await
}

pub async fn tag(
    State(daemon): Shared,
    Function(name): Function,
    body: Bytes,
) -> Outcome<StatusCode> {
    let mut fields = Fields::parse(&body)?;
    let tags: Tags = fields.need("Tags")?;
    fields.finish()?;
    let tagged = edit(&daemon, name, move |_, head| {
        head.properties.tags.extend(tags.clone());
        check_tags(&head.properties.tags).map(|()| StatusCode::NO_CONTENT)
    });
    tagged.await
}

pub async fn untag(
    State(daemon): Shared,
    Function(name): Function,
    RawQuery(query): RawQuery,
) -> Outcome<StatusCode> {
    let untagged = edit(&daemon, name, move |_, head| {
        let pairs = form_urlencoded::parse(query.as_deref().unwrap_or("").as_bytes());
        for (_, key) in pairs.filter(|(parameter, _)| parameter == "tagKeys") {
            head.properties.tags.remove(&*key);
        }
        Ok(StatusCode::NO_CONTENT)
    });
    untagged.await
}

pub fn limit_of(daemon: &Daemon, head: &Head<u64>, name: &Name) -> Outcome<Option<u32>> {
    Ok(match head.current() {
        Some(_) => head.properties.limit(&daemon.pool.manifest(head, name)?.config),
        None => head.properties.limit(&Config::default()),
    })
}

pub async fn concurrency(State(daemon): Shared, Function(name): Function) -> Outcome<Json<Value>> {
    let limit = daemon.blocking(move |daemon| limit_of(daemon, &newest(daemon, &name)?, &name));
    Ok(Json(without_nulls(json!({ RESERVED: limit.await? }))))
}

pub async fn limit(
    State(daemon): Shared,
    Function(name): Function,
    body: Bytes,
) -> Outcome<Json<Value>> {
    let mut fields = Fields::parse(&body)?;
    let limit = fields.need(RESERVED)?;
    fields.finish()?;
    let limited = edit(&daemon, name, move |_, head| {
        head.properties.concurrency = Concurrency::Limit(limit);
        Ok(Json(json!({ RESERVED: limit })))
    });
    limited.await
}

pub async fn unlimit(State(daemon): Shared, Function(name): Function) -> Outcome<StatusCode> {
    let unlimited = edit(&daemon, name, |_, head| {
        head.properties.concurrency = Concurrency::Unlimited;
        Ok(StatusCode::NO_CONTENT)
    });
    unlimited.await
}

/// No function has any, but Terraform asks.
pub async fn code_signing(State(daemon): Shared, Function(name): Function) -> Outcome<Json<Value>> {
    read(&daemon, name, |name, _| Ok(Json(json!({ "FunctionName": name })))).await
}
