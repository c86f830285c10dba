//! Managing the functions that are deployed.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use quickthaw_functions::record;
use quickthaw_store::manifest::MAX_SAMPLES;
use quickthaw_store::{Repaired, Summary};
use quickthaw_sys::Logged;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::inspection::{Inspection, build, inspection};
use super::{Named, Parameters, Segment, Shared, parse_event, parse_object};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::Capture;

pub async fn list(State(daemon): Shared) -> Outcome<Json<Vec<Summary>>> {
    let catalog =
        daemon.blocking(|daemon| Ok(daemon.registry.catalog(None, usize::MAX, &Logged)?)).await?;
    Ok(Json(catalog.into_iter().filter_map(|listing| Some(listing.current?.summary)).collect()))
}

pub async fn inspect(State(daemon): Shared, Segment(name): Named) -> Outcome<Json<Inspection>> {
    daemon
        .blocking(move |daemon| inspection(daemon, &daemon.registry.open(&name, None)?).map(Json))
        .await
}

#[derive(Deserialize)]
pub struct Deletion {
    #[serde(default)]
    volume: bool,
}

pub async fn delete(
    State(daemon): Shared,
    Segment(name): Named,
    Parameters(Deletion { volume }): Parameters<Deletion>,
) -> Outcome<StatusCode> {
    daemon.blocking(move |daemon| daemon.delete(&name, volume)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    version: Option<u64>,
}

pub async fn roll_back(
    State(daemon): Shared,
    Segment(name): Named,
    body: Bytes,
) -> Outcome<Json<Inspection>> {
    let Rollback { version } = parse_object("the body", &body)?;
    let rolled_back = daemon.blocking(move |daemon| {
        let capture = Capture::new(name.clone());
        let version = daemon.registry.roll_back(&name, version, &capture)?;
        tracing::info!(function = name.as_str(), version, "rolled back");
        let mut inspection = inspection(daemon, &daemon.registry.open(&name, Some(version))?)?;
        inspection.details.warnings.extend(capture.warnings());
        Ok(Json(inspection))
    });
    rolled_back.await
}

pub async fn repair(State(daemon): Shared, Segment(name): Named) -> Outcome<Json<Repaired>> {
    let repaired = daemon.blocking(move |daemon| {
        let repaired = daemon.registry.repair(&name)?;
        tracing::info!(function = name.as_str(), version = repaired.version, "repaired");
        Ok(Json(repaired))
    });
    repaired.await
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Recording {
    events: Vec<Box<RawValue>>,
    merge: bool,
}

pub async fn record(
    State(daemon): Shared,
    Segment(name): Named,
    body: Bytes,
) -> Outcome<Json<Inspection>> {
    let Recording { events, merge } = parse_object("the body", &body)?;
    if events.len() > MAX_SAMPLES {
        return Err(Failure::invalid(format!("the limit is {MAX_SAMPLES} events")));
    }
    let events = events.iter().map(|event| parse_event("an event", event.get().as_bytes()));
    let events = events.collect::<Outcome<Vec<_>>>()?;
    let wanted = name.clone();
    let work = move |daemon: &Daemon, capture: &Capture| {
        let version = daemon.registry.open(&wanted, None)?;
        let events = if events.is_empty() { record::samples(&version)? } else { events };
        record::again(&version, &events, merge, capture)?;
        Ok(version.number())
    };
    build(&daemon, daemon.builds.admit()?, name, work).await
}

pub async fn evict(State(daemon): Shared, Segment(name): Named) -> Outcome<StatusCode> {
    daemon.blocking(move |daemon| Ok(daemon.pool.evict(&name)?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn preload(State(daemon): Shared, Segment(name): Named) -> Outcome<StatusCode> {
    let preloaded = daemon.blocking(move |daemon| {
        daemon.pool.preload(&daemon.pool.resolve(&name, None)?, &Capture::new(name))?;
        Ok(StatusCode::NO_CONTENT)
    });
    preloaded.await
}

pub async fn logs(State(daemon): Shared, Segment(name): Named) -> Outcome<impl IntoResponse> {
    let entries = daemon.blocking(move |daemon| {
        daemon.registry.published(&name)?;
        Ok(Json(daemon.telemetry.logs.of(&name)))
    });
    entries.await
}
