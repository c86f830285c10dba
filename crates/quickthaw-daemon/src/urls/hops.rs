//! The headers that change from one connection to the next.

use std::net::SocketAddr;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};

const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    let values = headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or("?"));
    values.flat_map(|value| value.split(',')).map(|token| token.trim().to_ascii_lowercase())
}

/// Also removes those that `Connection` names, but none that the message needs or that we have set.
pub fn strip(headers: &mut HeaderMap) {
    let is_needed =
        |name: &str| ["host", "content-length"].contains(&name) || name.starts_with("x-forwarded-");
    let named: Vec<_> =
        tokens(headers, header::CONNECTION).filter(|name| !is_needed(name)).collect();
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// Any other coding would be passed on without its name.
pub fn has_known_coding(headers: &HeaderMap) -> bool {
    tokens(headers, header::TRANSFER_ENCODING).all(|coding| coding == "chunked")
}

/// No other upgrade is passed on: HTTP/2 would carry requests that we have not seen.
pub fn is_websocket(headers: &HeaderMap) -> bool {
    tokens(headers, header::CONNECTION).any(|token| token == "upgrade")
        && tokens(headers, header::UPGRADE).any(|protocol| protocol == "websocket")
}

pub fn add_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Tells the function who has called, and at which address.
pub fn forward(headers: &mut HeaderMap, peer: SocketAddr, prefix: &str) {
    let earlier = headers.get_all("x-forwarded-for").iter().filter_map(|it| it.to_str().ok());
    let chain: Vec<_> =
        earlier.map(str::to_owned).chain([peer.ip().to_canonical().to_string()]).collect();
    headers.remove("x-forwarded-prefix");
    for (name, value) in
        [("x-forwarded-for", chain.join(", ")), ("x-forwarded-prefix", prefix.into())]
    {
        if let Some(value) = HeaderValue::try_from(value).ok().filter(|value| !value.is_empty()) {
            headers.insert(name, value);
        }
    }
    headers.entry("x-forwarded-proto").or_insert(HeaderValue::from_static("http"));
    headers.entry(header::HOST).or_insert(HeaderValue::from_static("localhost"));
}
