//! Invoke: what its headers ask for, and how an answer is framed.

use std::time::Instant;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_functions::{Phase, Request, Timing};
use serde_json::{Map, Value};

use super::target::Target;
use crate::call::{Call, Completed, Parent, REQUEST_ID, end_line, report, trace_id};
use crate::delivery;
use crate::events::MAX_EVENT_BYTES;
use crate::failure::{Failure, Outcome};
use crate::routes::{Shared, parse_event};
use crate::telemetry::tail;

// Lambda's limits.
const LOG_TAIL_BYTES: usize = 4096;
const MAX_CLIENT_CONTEXT_BYTES: usize = 3583;

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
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
    let trace_id = trace_id(headers);
    let request =
        Request { client_context, trace_id, ..Request::new(parse_event("the payload", body)?) };
    Ok((request, Parent::of(headers)))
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
    Target(name, qualifier): Target,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<Response> {
    let received = Instant::now();
    let wants_log = wants_log(&headers)?;
    let (request, parent) = request(&headers, &body)?;
    drop(body);
    let request = Request { qualifier: qualifier.clone(), ..request };
    let callee = daemon.blocking(move |daemon| daemon.find(&name, &qualifier)).await?;
    let id = request.id.clone();
    let executed = callee.version.number();
    let call = Call::new(callee, request, received, parent);
    let status = match header(&headers, "x-amz-invocation-type") {
        None | Some("RequestResponse") => {
            return Ok(respond(daemon.invoke(call).await?, id, executed, wants_log));
        }
        Some("Event") if call.request.event.bytes().len() > MAX_EVENT_BYTES => {
            return Err(Failure::too_large("the payload of an Event", MAX_EVENT_BYTES));
        }
        Some("Event") => {
            daemon.blocking(move |daemon| delivery::accept(daemon, &call)).await?;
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
    let mut headers = vec![("x-amz-executed-version", version.to_string())];
    headers.extend(report(&served.timing));
    if wants_log {
        let executed = served.timing.phase(Timing::EXECUTE);
        let duration = executed.map_or(0.0, Phase::milliseconds);
        end_line(&mut log);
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
