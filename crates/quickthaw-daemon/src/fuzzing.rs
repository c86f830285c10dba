//! Feeds the daemon's parsers. Each function panics on a fault, and says whether the input was accepted.

use std::time::{Duration, SystemTime};

use axum::http::{Request, header};
use quickthaw_store::{Config, LambdaFields};

use crate::access::sigv4::Claim;
use crate::call::{Parent, trace_id};
use crate::routes::lambda::fields::Fields;
use crate::routes::lambda::target::Target;
use crate::routes::lambda::{configuration, request};
use crate::urls::payload::{self, Prelude};
use crate::urls::{Address, hops, prefix};

/// The head of a request that was signed at the start of 2026.
pub fn request_head(bytes: &[u8]) -> bool {
    let mut fields = [httparse::EMPTY_HEADER; 32];
    let mut parsed = httparse::Request::new(&mut fields);
    if !parsed.parse(bytes).is_ok_and(|status| status.is_complete()) {
        return false;
    }
    let start = Request::get(parsed.path.unwrap_or(""));
    let built = parsed.headers.iter().fold(start, |all, it| all.header(it.name, it.value));
    let Ok(built) = built.body(()) else { return false };
    if let Some(address) = Address::of(&built, "fn.localhost") {
        assert!(built.uri().path().starts_with(&address.prefix));
    }
    if let Some(redirect) = prefix::redirect_from_page(&built) {
        assert!(redirect.headers()[header::LOCATION].as_bytes().starts_with(b"/fn/"));
    }
    let (mut head, ()) = built.into_parts();
    hops::forward(&mut head.headers, ([127, 0, 0, 1], 1).into(), "", |it| it.is_loopback());
    let last_segment = head.uri.path().rsplit('/').next().unwrap_or("");
    _ = (Parent::of(&head.headers), trace_id(&head.headers), Target::parse(last_segment, None));
    if let Ok((request, _)) = request(&head.headers, b"") {
        assert!(request.client_context.is_none_or(|text| !text.contains(char::is_control)));
    }
    let credentials = head.headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_225_600);
    let claim = Claim::parse(&head, credentials.unwrap_or(""), now);
    let is_signed = claim.is_ok_and(|claim| !claim.canonical_request(b"").is_empty());
    hops::strip(&mut head.headers);
    assert!(!head.headers.contains_key(header::TRANSFER_ENCODING));
    is_signed
}

/// The body of UpdateFunctionConfiguration.
pub fn configuration(bytes: &[u8]) -> bool {
    let Ok(mut fields) = Fields::parse(bytes) else { return false };
    let (mut config, mut lambda) = (Config::default(), LambdaFields::default());
    let applied = configuration::apply(&mut fields, &mut config, &mut lambda);
    let stored = serde_json::to_vec(&config).expect("it has no map but one of strings");
    assert_eq!(serde_json::from_slice::<Config>(&stored).ok(), Some(config));
    applied.and(fields.finish()).is_ok()
}

/// A handler's result, whole and as a stream.
pub fn url_result(bytes: &[u8]) -> bool {
    let streamed = Prelude::default().push(Prelude::CONTENT_TYPE, bytes.into());
    let responses = [payload::response(bytes.into()).ok(), streamed.ok().flatten()];
    for response in responses.iter().flatten() {
        prefix::keep_below("/fn/a", None, &mut response.headers().clone());
        assert!(!response.status().is_informational());
        for framing in [header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::CONNECTION] {
            assert!(!response.headers().contains_key(framing));
        }
    }
    responses.iter().flatten().any(|response| response.headers().contains_key(header::SET_COOKIE))
}
