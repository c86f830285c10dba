//! The headers that change from one connection to the next.

use std::net::{IpAddr, SocketAddr};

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

/// Tells the function who has called, and at which address. Returns the caller.
///
/// Each proxy appends its own peer to `X-Forwarded-For`. So the caller is the last one there that is
/// no trusted proxy, and what stands before that is the caller's own claim.
pub fn forward(
    headers: &mut HeaderMap,
    peer: SocketAddr,
    prefix: &str,
    is_trusted_proxy: impl Fn(IpAddr) -> bool,
) -> IpAddr {
    let mut chain: Vec<_> = tokens(headers, HeaderName::from_static("x-forwarded-for")).collect();
    let mut caller = peer.ip().to_canonical();
    if is_trusted_proxy(caller) {
        while is_trusted_proxy(caller)
            && let Some(earlier) = chain.pop().as_deref().and_then(address_in)
        {
            caller = earlier;
        }
        chain.clear();
    }
    chain.push(caller.to_string());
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
    caller
}

/// Some proxies add the port.
fn address_in(hop: &str) -> Option<IpAddr> {
    let address = hop.parse().or_else(|_| hop.parse().map(|it: SocketAddr| it.ip()));
    address.ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_proxy_can_name_the_caller() {
        for (peer, claimed, caller, passed_on) in [
            ("10.0.0.1:1", "192.0.2.6, 192.0.2.7:99, 10.0.0.2", "192.0.2.7", "192.0.2.7"),
            ("[::ffff:10.0.0.1]:1", "2001:db8::1", "2001:db8::1", "2001:db8::1"),
            ("10.0.0.1:1", "192.0.2.6, unknown", "10.0.0.1", "10.0.0.1"),
            ("192.0.2.9:1", "192.0.2.6", "192.0.2.9", "192.0.2.6, 192.0.2.9"),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-for", HeaderValue::from_static(claimed));
            let is_trusted = |address: IpAddr| address.to_string().starts_with("10.");
            let found = forward(&mut headers, peer.parse().unwrap(), "", is_trusted);
            assert_eq!(found.to_string(), caller);
            assert_eq!(headers["x-forwarded-for"], passed_on);
        }
    }
}
