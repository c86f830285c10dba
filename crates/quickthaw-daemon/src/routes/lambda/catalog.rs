//! GetFunction and ListFunctions.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::extract::State;
use quickthaw_store::{Listed, Listing, Name};
use quickthaw_sys::Logged;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{LATEST, Qualified, target};
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Segment, Shared};

/// Lambda's limit.
const MAX_PAGE: usize = 50;

/// The environment is left out, because it may hold secrets.
fn configuration(Listed { summary, is_container }: Listed, qualified: bool) -> Value {
    let (arn, version) = match (summary.name.arn(), summary.version) {
        (arn, version) if qualified => (format!("{arn}:{version}"), version.to_string()),
        (arn, _) => (arn, LATEST.into()),
    };
    let created = SystemTime::UNIX_EPOCH + Duration::from_secs(summary.created_unix.min(1 << 36));
    let mut configuration = json!({
        "FunctionName": summary.name,
        "FunctionArn": arn,
        "Version": version,
        "Handler": summary.handler,
        "MemorySize": summary.memory_mib,
        "Timeout": summary.timeout_seconds,
        "LastModified": humantime::format_rfc3339_millis(created).to_string().replace('Z', "+0000"),
        "PackageType": if is_container { "Image" } else { "Zip" },
        "Architectures": ["x86_64"],
        "State": "Active",
        "LastUpdateStatus": "Successful",
        "SnapStart": { "ApplyOn": "PublishedVersions", "OptimizationStatus": "On" },
    });
    if let Some(runtime) = summary.runtime {
        configuration["Runtime"] = runtime.into();
    }
    configuration
}

pub async fn get(
    State(daemon): Shared,
    Segment(name): Segment<String>,
    Parameters(qualified): Parameters<Qualified>,
) -> Outcome<Json<Value>> {
    let (name, version) = target(&name, qualified)?;
    let function = daemon.blocking(move |daemon| Ok(daemon.pool.resolve(&name, version)?)).await?;
    let mut answer = json!({ "Configuration": configuration(Listed::of(&function.manifest), version.is_some()) });
    if let Some(limit) = function.manifest.config.concurrency {
        answer["Concurrency"] = json!({ "ReservedConcurrentExecutions": limit });
    }
    Ok(Json(answer))
}

#[derive(Deserialize)]
enum Versions {
    #[serde(rename = "ALL")]
    All,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Paging {
    function_version: Option<Versions>,
    /// `NAME:VERSION` of the last item that the client has. Version 0 is `$LATEST`.
    marker: Option<String>,
    max_items: Option<std::num::NonZeroU16>,
}

pub async fn list(
    State(daemon): Shared,
    Parameters(paging): Parameters<Paging>,
) -> Outcome<Json<Value>> {
    let position = |marker: &str| {
        let (name, version) = marker.split_once(':')?;
        Some((name.parse::<Name>().ok()?, version.parse::<u64>().ok()?))
    };
    let unknown = || Failure::invalid("the Marker is not one that ListFunctions gave out");
    let after = paging.marker.map(|marker| position(&marker).ok_or_else(unknown)).transpose()?;
    let size = paging.max_items.map_or(MAX_PAGE, |size| MAX_PAGE.min(size.get().into()));
    let page = daemon.blocking(move |daemon| {
        let items = |Listing { current, mut versions }| {
            versions.retain(|_| paging.function_version.is_some());
            let numbered = versions.into_iter().map(|listed| (listed.summary.version, listed));
            [(0, current)].into_iter().chain(numbered)
        };
        let is_new = |(version, listed): &(u64, Listed)| {
            Some((&listed.summary.name, version)) > after.as_ref().map(|(name, last)| (name, last))
        };
        let describe = |(version, listed): (u64, Listed)| {
            (format!("{}:{version}", listed.summary.name), configuration(listed, version > 0))
        };
        // The marker's own function may have nothing left, and one more item shows a next page.
        let catalog =
            daemon.registry.catalog(after.as_ref().map(|(name, _)| name), size + 2, &Logged)?;
        let mut rest = catalog.into_iter().flat_map(items).filter(is_new).map(describe);
        let (markers, functions): (Vec<_>, Vec<_>) = rest.by_ref().take(size).unzip();
        let mut page = json!({ "Functions": functions });
        if rest.next().is_some() {
            page["NextMarker"] = json!(markers.last());
        }
        Ok(Json(page))
    });
    page.await
}
