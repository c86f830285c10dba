//! Lets an app that believes itself at `/` work below `/fn/NAME`.
//!
//! Its redirects and the paths of its cookies get the prefix. Bodies are never changed, so a page's
//! absolute links lead out of the prefix. The `Referer` of such a request tells where it belongs.

use axum::http::{HeaderMap, HeaderValue, Request, Uri, header};
use axum::response::{IntoResponse, Redirect, Response};

use super::address::Address;

/// Changes the headers of an answer to a request for `host`.
pub fn keep_below(prefix: &str, host: Option<&HeaderValue>, headers: &mut HeaderMap) {
    let host = host.and_then(|host| host.to_str().ok()).unwrap_or("localhost");
    for (name, value) in headers.iter_mut() {
        let Ok(text) = str::from_utf8(value.as_bytes()) else { continue };
        let moved = match *name {
            header::LOCATION | header::CONTENT_LOCATION => moved_location(text, prefix, host),
            header::SET_COOKIE => moved_cookie(text, prefix),
            _ => None,
        };
        if let Some(moved) = moved.and_then(|moved| HeaderValue::try_from(moved).ok()) {
            *value = moved;
        }
    }
}

/// An app that reads `X-Forwarded-Prefix` has added it already.
fn is_below(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

fn moved_location(location: &str, prefix: &str, host: &str) -> Option<String> {
    let after_scheme =
        ["http://", "https://", "//"].iter().find_map(|it| location.strip_prefix(it));
    let path = match after_scheme {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            authority.eq_ignore_ascii_case(host).then_some(path)?
        }
        None => location.starts_with('/').then_some(location)?,
    };
    let origin = &location[..location.len() - path.len()];
    (!is_below(path, prefix)).then(|| format!("{origin}{prefix}{path}"))
}

fn moved_cookie(cookie: &str, prefix: &str) -> Option<String> {
    // A browser takes a cookie of such a name only for the path `/`.
    if cookie.starts_with("__Host-") {
        return None;
    }
    let (pair, attributes) = cookie.split_once(';')?;
    let moved = |attribute: &str| match attribute.split_once('=') {
        Some((name, path)) if name.trim().eq_ignore_ascii_case("path") => match path.trim() {
            "/" => format!("{name}={prefix}"),
            path if path.starts_with('/') && !is_below(path, prefix) => {
                format!("{name}={prefix}{path}")
            }
            _ => attribute.to_owned(),
        },
        _ => attribute.to_owned(),
    };
    Some(format!("{pair};{}", attributes.split(';').map(moved).collect::<Vec<_>>().join(";")))
}

/// For a request that names no function: sends it below the prefix, if a function's page has made it.
pub fn redirect_from_page<B>(request: &Request<B>) -> Option<Response> {
    let headers = request.headers();
    let page: Uri = headers.get(header::REFERER)?.to_str().ok()?.parse().ok()?;
    let is_same_host = headers.get(header::HOST)? == page.authority()?.as_str();
    let address = Address::in_path(page.path()).filter(|it| is_same_host && it.name.is_some())?;
    let target = request.uri().path_and_query().filter(|it| it.path().starts_with('/'))?;
    // Unlike a 302, this keeps a form's method and body.
    Some(Redirect::temporary(&format!("{}{target}", address.prefix)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moved(name: &'static str, value: &'static str) -> String {
        let mut headers = HeaderMap::new();
        headers.insert(name, HeaderValue::from_static(value));
        keep_below("/fn/a", Some(&HeaderValue::from_static("here:1")), &mut headers);
        headers[name].to_str().unwrap().to_owned()
    }

    #[test]
    fn a_redirect_within_the_app_gets_the_prefix_once() {
        for (location, expected) in [
            ("/items/?next=/b", "/fn/a/items/?next=/b"),
            ("https://HERE:1/items/", "https://HERE:1/fn/a/items/"),
            ("//here:1?b", "//here:1/fn/a?b"),
            ("/fn/ab", "/fn/a/fn/ab"),
        ] {
            assert_eq!(moved("location", location), expected);
        }
        for kept in ["/fn/a/items", "items/", "http://here:10/", "//there/", "mailto:a@here:1"] {
            assert_eq!(moved("location", kept), kept);
        }
    }

    #[test]
    fn a_cookie_goes_back_to_its_own_app_alone() {
        assert_eq!(moved("set-cookie", "a=1; Path=/; HttpOnly"), "a=1; Path=/fn/a; HttpOnly");
        assert_eq!(moved("set-cookie", "path=/x;path=/admin"), "path=/x;path=/fn/a/admin");
        for kept in ["a=1", "a=1; Path=/fn/a/b", "__Host-a=1; Path=/; Secure"] {
            assert_eq!(moved("set-cookie", kept), kept);
        }
    }

    #[test]
    fn only_a_link_from_a_functions_page_on_this_host_is_redirected() {
        let target = |page| {
            let request = Request::post("/login?a").header("host", "here").header("referer", page);
            let redirect = redirect_from_page(&request.body(()).unwrap())?;
            Some(redirect.headers()["location"].clone())
        };
        assert_eq!(target("http://here/fn/a:live/b").unwrap(), "/fn/a:live/login?a");
        assert_eq!(
            ["http://there/fn/a/", "http://here/", "http://here/fn/!/"].map(target),
            [None, None, None]
        );
    }
}
