//! Which function a request is for: `/fn/NAME[:QUALIFIER]/PATH`, or the host `[QUALIFIER.]NAME.DOMAIN`.

use axum::http::{Request, header};
use percent_encoding::percent_decode_str;
use quickthaw_store::{Name, Qualifier};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// `None` if the text in its place is no name.
    pub name: Option<Name>,
    pub qualifier: Qualifier,
    /// What comes before the function's own path. It is empty under a host name.
    pub prefix: String,
}

impl Address {
    pub fn of<B>(request: &Request<B>, domain: &str) -> Option<Self> {
        let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
        Self::in_host(host.unwrap_or(""), domain).or_else(|| Self::in_path(request.uri().path()))
    }

    fn in_host(host: &str, domain: &str) -> Option<Self> {
        let host = host.split(':').next()?.trim_end_matches('.');
        let (labels, suffix) = host.split_at_checked(host.len().checked_sub(domain.len())?)?;
        let labels = labels.strip_suffix('.').filter(|_| suffix.eq_ignore_ascii_case(domain))?;
        let (qualifier, name) = labels.rsplit_once('.').unwrap_or((Qualifier::LATEST, labels));
        Some(Self {
            name: name.parse().ok(),
            qualifier: Qualifier::parse(qualifier),
            prefix: String::new(),
        })
    }

    pub fn in_path(path: &str) -> Option<Self> {
        let segment = path.strip_prefix("/fn/")?.split('/').next()?;
        let text = percent_decode_str(segment).decode_utf8_lossy();
        let (name, qualifier) = text.split_once(':').unwrap_or((&text, Qualifier::LATEST));
        Some(Self {
            name: name.parse().ok(),
            qualifier: Qualifier::parse(qualifier),
            prefix: format!("/fn/{segment}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(host: &str, path: &str) -> Option<String> {
        let request = Request::get(path).header("host", host).body(()).unwrap();
        let Address { name, qualifier, prefix } = Address::of(&request, "fn.localhost")?;
        Some(format!("{} {qualifier} {prefix}", name.as_ref().map_or("?", Name::as_str)))
    }

    #[test]
    fn a_function_is_named_in_the_path_or_the_host() {
        assert_eq!(address("h", "/fn/a/b?c").unwrap(), "a $LATEST /fn/a");
        assert_eq!(address("h", "/fn/a%3Alive").unwrap(), "a live /fn/a%3Alive");
        assert_eq!(address("7.a.FN.localhost.:80", "/fn/b/").unwrap(), "a 7 ");
        assert_eq!([address("afn.localhost", "/fn"), address("fn.localhost", "/")], [None, None]);
    }

    #[test]
    fn nothing_under_the_domain_reaches_the_management_api() {
        assert_eq!(address("a!.fn.localhost", "/v1/functions").unwrap(), "? $LATEST ");
    }
}
