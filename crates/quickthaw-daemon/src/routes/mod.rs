//! Every route, and what they share. `openapi.json` describes them.

mod deploy;
mod functions;
mod inspection;
pub mod lambda;
mod status;
mod vms;
mod volumes;

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, DefaultBodyLimit, FromRequestParts, MatchedPath, Query, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use quickthaw_functions::Event;
use quickthaw_store::Name;
use quickthaw_sys::explain;
use quickthaw_sys::text::read_text;
use serde::de::DeserializeOwned;

use crate::access::intake::Intake;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};

const FUNCTION: &str = "/v1/functions/{name}";
const VOLUME: &str = "/v1/volumes/{name}";

type Shared = extract::State<Arc<Daemon>>;

pub fn router(daemon: &Arc<Daemon>) -> Router {
    let document = ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    let function = get(functions::inspect).delete(functions::delete).merge(put(deploy::deploy));
    let unknown =
        |status, message| async move || Failure::new(status, "UnknownOperationException", message);
    lambda::router()
        .route("/v1/functions", get(functions::list))
        .route(FUNCTION, function)
        .route("/v1/functions/{name}/rollback", post(functions::roll_back))
        .route("/v1/functions/{name}/repair", post(functions::repair))
        .route("/v1/functions/{name}/record", post(functions::record))
        .route("/v1/functions/{name}/evict", post(functions::evict))
        .route("/v1/functions/{name}/preload", post(functions::preload))
        .route("/v1/functions/{name}/logs", get(functions::logs))
        .route("/v1/functions/{name}/map", get(status::memory_map))
        .route("/v1/volumes", get(volumes::list))
        .route(VOLUME, get(volumes::export).put(volumes::import).delete(volumes::delete))
        .route("/v1/volumes/{name}/grow", post(volumes::grow))
        .route("/v1/vms", get(vms::list).post(vms::start))
        .route("/v1/vms/{id}", delete(vms::stop))
        .route("/v1/vms/{id}/invoke", post(vms::invoke))
        .route("/v1/vms/{id}/snapshot", post(vms::snapshot))
        .route("/", get(status::page))
        .route("/metrics", get(status::metrics))
        .route("/openapi.json", get(document))
        .fallback(unknown(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json"))
        .method_not_allowed_fallback(unknown(StatusCode::METHOD_NOT_ALLOWED, "wrong method"))
        // The guard limits every body but those of a deploy and an import.
        .layer(DefaultBodyLimit::max(deploy::MAX_UPLOAD_BYTES))
        .layer(middleware::from_fn_with_state(daemon.clone(), guard))
        .merge(health())
        .with_state(daemon.clone())
}

/// What the listener for functions' URLs offers besides those.
pub fn url_router(daemon: &Arc<Daemon>) -> Router {
    let unknown = async || Failure::not_found("this address serves only /fn/NAME/PATH");
    health().fallback(unknown).with_state(daemon.clone())
}

fn health() -> Router<Arc<Daemon>> {
    Router::new().route("/health", get("ok\n")).route("/health/ready", get(status::ready))
}

/// Stands before every route but health.
async fn guard(State(daemon): Shared, request: Request, next: Next) -> Outcome<Response> {
    let (mut head, body) = request.into_parts();
    // A request is work from its head on, while its body is still arriving.
    let _work = match head.method {
        Method::GET => daemon.drain.work(),
        _ => daemon.drain.admit().ok_or_else(Failure::draining)?,
    };
    let intake = match head.extensions.get().map_or("", MatchedPath::as_str) {
        FUNCTION | VOLUME if head.method == Method::PUT => Intake::Streamed,
        route if lambda::takes_zip(&head.method, route) => Intake::Zip,
        _ => Intake::Small,
    };
    let body = daemon.access.admit(&mut head, body, intake).await;
    let body = body.inspect_err(|_| daemon.telemetry.metrics.count_refusal())?;
    let mut response = next.run(Request::from_parts(head, body)).await;
    // A function's page may share our origin. It must not read this from a window or from the cache.
    let headers = response.headers_mut();
    headers
        .append(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox allow-scripts"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}

/// The variable part of the path.
struct Segment<T>(T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Outcome<Self> {
        let path = extract::Path::from_request_parts(head, state).await;
        path.map(|path| Self(path.0)).map_err(Failure::invalid)
    }
}

type Named = Segment<Name>;

/// The query string.
struct Parameters<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Outcome<Self> {
        Query::try_from_uri(&head.uri).map(|query| Self(query.0)).map_err(Failure::invalid)
    }
}

/// No body at all is `{}`.
fn parse_event(name: &str, body: &[u8]) -> Outcome<Event> {
    match body {
        [] => Ok(Event::default()),
        _ => Event::read(name, body).map_err(Failure::unreadable),
    }
}

/// Reads a JSON object. No body at all is `{}`.
fn parse_object<T: DeserializeOwned>(name: &str, body: &[u8]) -> Outcome<T> {
    let text = read_text(name, if body.is_empty() { b"{}" } else { body }, usize::MAX >> 1)
        .map_err(|error| Failure::invalid(explain(&error)))?;
    // Serde would take an array for a struct too.
    if !text.trim_start().starts_with('{') {
        return Err(Failure::unreadable(format!("{name} is not a JSON object")));
    }
    serde_json::from_str(&text).map_err(|error| Failure::unreadable(format!("{name}: {error}")))
}
