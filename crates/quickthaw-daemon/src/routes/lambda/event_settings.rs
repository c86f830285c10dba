//! How often, and for how long, an `Event` is tried. Lambda calls this the event invoke config.

use std::ops::RangeInclusive;
use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use quickthaw_store::{EventSettings, Head, Name, Qualifier};
use quickthaw_sys::unix_time;
use serde_json::{Value, json};

use super::fields::Fields;
use super::paging::Paging;
use super::target::{Function, Target, edit, read};
use super::view::without_nulls;
use crate::daemon::Daemon;
use crate::delivery::{MAX_AGE_SECONDS, MAX_RETRIES};
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Shared};

const RETRIES: &str = "MaximumRetryAttempts";
const AGE: &str = "MaximumEventAgeInSeconds";

fn describe(name: &Name, key: &str, settings: EventSettings) -> Value {
    let qualifier = if key.is_empty() { Qualifier::LATEST } else { key };
    without_nulls(json!({
        "FunctionArn": format!("{}:{qualifier}", name.arn()),
        "LastModified": settings.modified_unix,
        RETRIES: settings.max_retries,
        AGE: settings.max_age_seconds,
        "DestinationConfig": { "OnSuccess": {}, "OnFailure": {} },
    }))
}

fn find(head: &Head<u64>, name: &Name, qualifier: &Qualifier) -> Outcome<EventSettings> {
    let none = || Failure::not_found(format!("{name}:{qualifier:.128} has no EventInvokeConfig"));
    head.properties.event_settings.get(&qualifier.key()).copied().ok_or_else(none)
}

fn parse(body: &[u8]) -> Outcome<EventSettings> {
    let mut fields = Fields::parse(body)?;
    let mut number = |name, range: RangeInclusive<u32>| match fields.take(name)? {
        Some(value) if !range.contains(&value) => {
            Err(Failure::invalid(format!("{name} is from {} to {}", range.start(), range.end())))
        }
        value => Ok(value),
    };
    let max_retries = number(RETRIES, 0..=MAX_RETRIES)?;
    let max_age_seconds = number(AGE, 60..=MAX_AGE_SECONDS)?;
    fields
        .refuse("DestinationConfig", "an event that is given up moves to daemon/failed-events")?;
    fields.finish()?;
    Ok(EventSettings { max_retries, max_age_seconds, modified_unix: unix_time().as_secs() })
}

/// With `merges`, what `given` leaves out stays as it is.
async fn store(
    daemon: &Arc<Daemon>,
    Target(name, qualifier): Target,
    given: EventSettings,
    merges: bool,
) -> Outcome<Json<Value>> {
    let stored = edit(daemon, name, move |name, head| {
        if qualifier != Qualifier::Latest {
            head.main_number(name, &qualifier)?;
        }
        let kept = if merges { find(head, name, &qualifier)? } else { EventSettings::default() };
        let settings = EventSettings {
            max_retries: given.max_retries.or(kept.max_retries),
            max_age_seconds: given.max_age_seconds.or(kept.max_age_seconds),
            ..given
        };
        head.properties.event_settings.insert(qualifier.key(), settings);
        Ok(Json(describe(name, &qualifier.key(), settings)))
    });
    stored.await
}

pub async fn put(State(daemon): Shared, target: Target, body: Bytes) -> Outcome<Json<Value>> {
    store(&daemon, target, parse(&body)?, false).await
}

pub async fn update(State(daemon): Shared, target: Target, body: Bytes) -> Outcome<Json<Value>> {
    store(&daemon, target, parse(&body)?, true).await
}

pub async fn get(State(daemon): Shared, Target(name, qualifier): Target) -> Outcome<Json<Value>> {
    let described = read(&daemon, name, move |name, head| {
        Ok(Json(describe(name, &qualifier.key(), find(&head, name, &qualifier)?)))
    });
    described.await
}

pub async fn list(
    State(daemon): Shared,
    Function(name): Function,
    Parameters(paging): Parameters<Paging>,
) -> Outcome<Json<Value>> {
    let page = read(&daemon, name, move |name, head| {
        // Clients take an empty marker for the end.
        let all = head.properties.event_settings.iter().map(|it| (format!(":{}", it.0), it));
        paging.page("FunctionEventInvokeConfigs", all, |(key, settings)| {
            Ok(Some(describe(name, key, *settings)))
        })
    });
    page.await
}

pub async fn delete(State(daemon): Shared, Target(name, qualifier): Target) -> Outcome<StatusCode> {
    let deleted = edit(&daemon, name, move |name, head| {
        find(head, name, &qualifier)?;
        head.properties.event_settings.remove(&qualifier.key());
        Ok(StatusCode::NO_CONTENT)
    });
    deleted.await
}
