//! What all of Quickthaw's outgoing HTTP has in common: to a daemon, a bucket or a trace collector.
//!
//! [`agent`] makes a blocking client with a connection pool of its own. All agents of a process
//! share one cache of name lookups and one TLS configuration, so the system's certificates are read
//! once, and a new connection resumes an earlier TLS session.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod resolver;
#[cfg(test)]
mod tests;
mod tls;

use std::time::Duration;

use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::http::Uri;
use ureq::typestate::AgentScope;
use ureq::unversioned::transport::{ConnectProxyConnector, Connector, TcpConnector};

use self::resolver::CachingResolver;
use self::tls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub type Config = ConfigBuilder<AgentScope>;

/// A client that trusts the system's certificates. Requests carry secrets, so it follows no
/// redirect and uses no proxy unless a request names one.
pub fn agent(configure: impl FnOnce(Config) -> Config) -> Agent {
    let defaults = Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None)
        .timeout_connect(Some(CONNECT_TIMEOUT));
    let connector =
        ().chain(ConnectProxyConnector::default())
            .chain(TcpConnector::default())
            .chain(TlsConnector);
    Agent::with_parts(configure(defaults).build(), connector, CachingResolver::shared())
}

pub fn is_url(text: &str) -> bool {
    text.parse::<Uri>().is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")))
}
