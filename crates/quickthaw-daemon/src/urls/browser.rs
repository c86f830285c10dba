//! What browsers need of a URL, and what keeps a function's page from the daemon's own.

use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use quickthaw_store::Cors;

use super::address::Address;
use crate::access::FETCH_DESTINATION;

/// Allows all but the page's real origin.
const SANDBOX: &str = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads";

/// For an answer on the daemon's own origin. There a login is kept from pages by
/// [`FETCH_DESTINATION`]. Where a browser does not send that, the page gets an origin of its own.
pub fn confine(headers: &mut HeaderMap, has_destination: bool) {
    // It would let a service worker answer for `/`.
    headers.remove("service-worker-allowed");
    if !has_destination {
        headers.append(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX));
    }
}

/// A page's relative links need the slash after the name.
pub fn redirect_to_folder(request: &Request, address: &Address) -> Option<Response> {
    let is_page = request.headers().get(FETCH_DESTINATION).is_some_and(|it| it == "document");
    let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
    (is_page
        && address.name.is_some()
        && !address.prefix.is_empty()
        && request.uri().path() == address.prefix)
        .then(|| Redirect::temporary(&format!("{}/{query}", address.prefix)).into_response())
}

pub fn is_preflight(head: &Parts) -> bool {
    head.method == Method::OPTIONS
        && head.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

pub fn answer_preflight(cors: Option<&Cors>, asked: &HeaderMap) -> Response {
    let mut headers = HeaderMap::new();
    let Some(cors) = cors else { return headers.into_response() };
    for (allowed, question, answer) in [
        (
            &cors.allow_methods,
            header::ACCESS_CONTROL_REQUEST_METHOD,
            header::ACCESS_CONTROL_ALLOW_METHODS,
        ),
        (
            &cors.allow_headers,
            header::ACCESS_CONTROL_REQUEST_HEADERS,
            header::ACCESS_CONTROL_ALLOW_HEADERS,
        ),
    ] {
        // With credentials, a browser takes `*` for a name.
        match asked.get(question).filter(|_| allowed.iter().any(|item| item == "*")) {
            Some(all) => drop(headers.insert(answer, all.clone())),
            None => set_list(&mut headers, answer, allowed),
        }
    }
    headers.extend(cors.max_age.map(|seconds| (header::ACCESS_CONTROL_MAX_AGE, seconds.into())));
    headers.into_response()
}

pub fn allow_origin(cors: &Cors, origin: HeaderValue, headers: &mut HeaderMap) {
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    let text = origin.to_str().unwrap_or("");
    let matches = |allowed: &String| match allowed.strip_suffix('*') {
        Some(scheme @ ("" | "http://" | "https://")) => text.starts_with(scheme),
        _ => allowed.eq_ignore_ascii_case(text),
    };
    if !cors.allow_origins.iter().any(matches) {
        return;
    }
    let has_credentials = cors.allow_credentials == Some(true);
    let is_anyone = !has_credentials && cors.allow_origins.iter().any(|allowed| allowed == "*");
    let origin = if is_anyone { HeaderValue::from_static("*") } else { origin };
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    if has_credentials {
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
    set_list(headers, header::ACCESS_CONTROL_EXPOSE_HEADERS, &cors.expose_headers);
}

fn set_list(headers: &mut HeaderMap, name: HeaderName, items: &[String]) {
    let value = HeaderValue::try_from(items.join(",")).ok().filter(|value| !value.is_empty());
    headers.extend(value.map(|value| (name, value)));
}
