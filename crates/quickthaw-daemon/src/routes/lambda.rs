//! The calls of AWS Lambda's API: Invoke, GetFunction and ListFunctions.

use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_functions::catalog::{Listed, Listing};
use quickthaw_functions::{Name, Phase, Request};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Parameters, Segment, Shared, parse_event};
use crate::daemon::{Call, Completed};
use crate::events::{self, MAX_EVENT_BYTES};
use crate::failure::{Failure, Outcome};
use crate::telemetry::{Parent, tail};

const LATEST: &str = "$LATEST";
const REQUEST_ID: &str = "x-amzn-requestid";

// Lambda's limits.
const LOG_TAIL_BYTES: usize = 4096;
const MAX_CLIENT_CONTEXT_BYTES: usize = 3583;
const MAX_PAGE: usize = 50;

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

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

pub fn wants_log(headers: &HeaderMap) -> Outcome<bool> {
    match header(headers, "x-amz-log-type") {
        None | Some("None") => Ok(false),
        Some("Tail") => Ok(true),
        Some(_) => Err(Failure::invalid("the log type must be None or Tail")),
    }
}

pub fn request(headers: &HeaderMap, body: &[u8]) -> Outcome<(Request, Option<Parent>)> {
    let context = |encoded: &str| {
        let decoded = BASE64_STANDARD.decode(encoded).unwrap_or_default();
        match serde_json::from_slice::<Map<_, _>>(&decoded) {
            Ok(object) if encoded.len() <= MAX_CLIENT_CONTEXT_BYTES => Ok(ascii(&object.into())),
            _ => Err(Failure::unreadable(format!(
                "the client context must be a JSON object in at most {MAX_CLIENT_CONTEXT_BYTES} bytes of base64"
            ))),
        }
    };
    let client_context = header(headers, "x-amz-client-context").map(context).transpose()?;
    let request = Request { client_context, ..Request::new(parse_event("the payload", body)?) };
    Ok((request, header(headers, "traceparent").and_then(Parent::parse)))
}

/// JSON that is safe in a header.
fn ascii(value: &Value) -> String {
    let escaped = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escaped).collect()
}

pub async fn invoke(
    State(daemon): Shared,
    Segment(name): Segment<String>,
    Parameters(qualified): Parameters<Qualified>,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<Response> {
    let (received, (name, version)) = (Instant::now(), target(&name, qualified)?);
    let (wants_log, (request, parent)) = (wants_log(&headers)?, request(&headers, &body)?);
    drop(body);
    let function = daemon.blocking(move |daemon| Ok(daemon.pool.resolve(&name, version)?)).await?;
    let (id, executed) = (request.id.clone(), function.manifest.version);
    let call = Call { function, request, received, parent };
    let status = match header(&headers, "x-amz-invocation-type") {
        None | Some("RequestResponse") => {
            return Ok(respond(daemon.invoke(call).await?, id, executed, wants_log));
        }
        Some("Event") if call.request.event.bytes().len() > MAX_EVENT_BYTES => {
            return Err(Failure::too_large("the payload of an Event", MAX_EVENT_BYTES));
        }
        Some("Event") => {
            daemon.blocking(move |daemon| events::accept(daemon, &call, version)).await?;
            StatusCode::ACCEPTED
        }
        Some("DryRun") => StatusCode::NO_CONTENT,
        Some(_) => {
            return Err(Failure::invalid(
                "the invocation type must be RequestResponse, Event or DryRun",
            ));
        }
    };
    Ok((status, [(REQUEST_ID, id)]).into_response())
}

/// A function's own failure is a 200 too, with a header that says so.
pub fn respond(completed: Completed, id: String, version: u64, wants_log: bool) -> Response {
    let Completed { served, mut log } = completed;
    let timing = served.phases.iter().map(|p| format!("{};dur={}", p.name, p.milliseconds()));
    let mut headers = vec![
        ("x-amz-executed-version", version.to_string()),
        ("x-quickthaw-start", served.start.name().into()),
        ("server-timing", timing.collect::<Vec<_>>().join(", ")),
    ];
    if wants_log {
        let executed = served.phases.iter().find(|phase| phase.name == "execute");
        let duration = executed.map_or(0.0, Phase::milliseconds);
        log.extend((!log.is_empty() && !log.ends_with('\n')).then_some('\n'));
        let framed = format!(
            "START RequestId: {id} Version: {version}\n{log}END RequestId: {id}\n\
             REPORT RequestId: {id}\tDuration: {duration:.2} ms\n"
        );
        headers.push(("x-amz-log-result", BASE64_STANDARD.encode(tail(&framed, LOG_TAIL_BYTES))));
    }
    headers.push((REQUEST_ID, id));
    let body = served.answer.unwrap_or_else(|error| {
        headers.push(("x-amz-function-error", "Unhandled".into()));
        error.document
    });
    ([("content-type", "application/json")], AppendHeaders(headers), body).into_response()
}

/// The environment is left out, because it may hold secrets.
fn configuration(Listed { summary, is_container }: Listed, qualified: bool) -> Value {
    let (arn, version) = match (summary.name.arn(), summary.version) {
        (arn, version) if qualified => (format!("{arn}:{version}"), version.to_string()),
        (arn, _) => (arn, LATEST.into()),
    };
    let created = SystemTime::UNIX_EPOCH + Duration::from_secs(summary.created_unix.min(1 << 36));
    json!({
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
    })
}

pub async fn get(
    State(daemon): Shared,
    Segment(name): Segment<String>,
    Parameters(qualified): Parameters<Qualified>,
) -> Outcome<Json<Value>> {
    let (name, version) = target(&name, qualified)?;
    let function = daemon.blocking(move |daemon| Ok(daemon.pool.resolve(&name, version)?)).await?;
    let mut answer =
        json!({ "Configuration": configuration(function.listed(), version.is_some()) });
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
        let catalog = daemon.store.catalog(after.as_ref().map(|(name, _)| name), size + 2)?;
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
