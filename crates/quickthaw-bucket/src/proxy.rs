//! Which proxy a request takes, by the variables that the AWS CLI reads.

use std::net::Ipv4Addr;

use quickthaw_sys::Problem;
use ureq::Proxy;
use ureq::http::Uri;

use crate::settings::variable;

#[derive(Clone, Debug)]
pub struct Proxies {
    http: Option<Proxy>,
    https: Option<Proxy>,
    /// Only its `NO_PROXY` is used, since ureq would take any one proxy for both schemes.
    exceptions: Option<Proxy>,
}

fn named_by(name: &str) -> Result<Option<Proxy>, Problem> {
    let Some(url) = variable(&name.to_lowercase()).or_else(|| variable(name)) else {
        return Ok(None);
    };
    // The URL may hold a password, so it is not shown.
    Proxy::new(&url).map(Some).map_err(|_| Problem::new(format!("{name} is not a proxy's URL")))
}

impl Proxies {
    pub fn from_environment() -> Result<Self, Problem> {
        let (http, https) = (named_by("HTTP_PROXY")?, named_by("HTTPS_PROXY")?);
        Ok(Self { http, https, exceptions: Proxy::try_from_env() })
    }

    pub fn to(&self, url: &Uri) -> Option<Proxy> {
        // A proxy would ask for its own host's role, and see the keys.
        let host = url.host().unwrap_or_default();
        let gives_keys = host.parse().is_ok_and(|address: Ipv4Addr| address.is_link_local())
            || host.starts_with("[fd00:ec2:");
        if gives_keys || self.exceptions.as_ref().is_some_and(|it| it.is_no_proxy(url)) {
            return None;
        }
        if url.scheme_str() == Some("https") { &self.https } else { &self.http }.clone()
    }
}
