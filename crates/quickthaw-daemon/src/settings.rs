//! The TOML config. Its keys are public.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use quickthaw_functions::pool::Limits;
use quickthaw_store::DEFAULT_KEEP;
use quickthaw_sys::text::read_text_file;
use quickthaw_vm::choice::VmmChoice;
use serde::Deserialize;

use crate::error::{Error, Result};

const MAX_BYTES: usize = 64 << 10;
const MAX_CONCURRENCY: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub listen: ListenAddress,
    pub(crate) url_listen: Option<ListenAddress>,
    pub(crate) url_domain: String,
    trusted_proxies: Vec<Proxies>,
    pub(crate) public_requests: usize,
    pub(crate) concurrency: NonZeroUsize,
    pub(crate) queue: usize,
    pub(crate) queue_seconds: u32,
    keep_alive_seconds: u32,
    keep_alive_mib: Option<u64>,
    spare_vmms: usize,
    pub(crate) keep_versions: usize,
    refresh_seconds: u32,
    pub(crate) drain_seconds: u32,
    client_seconds: NonZeroU16,
    pub(crate) otlp_endpoint: Option<String>,
    pub(crate) create_network: bool,
    pub(crate) create_vmm: VmmChoice,
}

/// `HOST:PORT`. A host name is resolved once, and an IPv4 address is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ListenAddress(pub(crate) SocketAddr);

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let unusable = |cause: &dyn std::fmt::Display| format!("{text:?} is no HOST:PORT: {cause}");
        let addresses = text.to_socket_addrs().map_err(|error| unusable(&error))?;
        let address = addresses.min_by_key(SocketAddr::is_ipv6);
        address.map(Self).ok_or_else(|| unusable(&"the name has no address"))
    }
}

impl TryFrom<String> for ListenAddress {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        text.parse()
    }
}

/// One address, or a range as `ADDRESS/PREFIX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
struct Proxies(IpNet);

impl TryFrom<String> for Proxies {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| format!("{text:?} is neither an IP address nor ADDRESS/PREFIX"))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ListenAddress((Ipv4Addr::LOCALHOST, 9480).into()),
            url_listen: None,
            url_domain: "fn.localhost".into(),
            trusted_proxies: Vec::new(),
            public_requests: 256,
            concurrency: const { NonZeroUsize::new(32).unwrap() },
            queue: 256,
            queue_seconds: 30,
            keep_alive_seconds: 300,
            keep_alive_mib: None,
            spare_vmms: 8,
            keep_versions: DEFAULT_KEEP,
            refresh_seconds: 600,
            drain_seconds: 60,
            client_seconds: const { NonZeroU16::new(30).unwrap() },
            otlp_endpoint: None,
            create_network: false,
            create_vmm: VmmChoice::Auto,
        }
    }
}

pub(crate) fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &read_text_file(path, MAX_BYTES)?)
    }

    fn parse(path: &Path, text: &str) -> Result<Self> {
        let invalid = |line, cause| Error::Settings { path: path.into(), line, cause };
        let settings: Self = toml::from_str(text).map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = before.filter(|&byte| byte == b'\n').count() + 1;
            invalid(Some(line), error.message().into())
        })?;
        if settings.concurrency.get() > MAX_CONCURRENCY {
            return Err(invalid(
                None,
                format!("concurrency is over the limit of {MAX_CONCURRENCY}"),
            ));
        }
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        if !settings.url_domain.split('.').all(is_label) {
            let cause = format!("url_domain is {:?}, which is no domain name", settings.url_domain);
            return Err(invalid(None, cause));
        }
        match &settings.otlp_endpoint {
            Some(url) if !quickthaw_http::is_url(url) => Err(invalid(
                None,
                format!("otlp_endpoint is {url:?}, which is not an http or https URL"),
            )),
            _ => Ok(settings),
        }
    }

    pub(crate) fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|Proxies(range)| range.contains(&address))
    }

    /// How long a client may take over each part of a request.
    pub(crate) fn client_timeout(&self) -> Duration {
        seconds(self.client_seconds.get().into())
    }

    pub(crate) fn limits(&self) -> Limits {
        let half_of_free = || quickthaw_sys::limits::memory_budget() >> 20;
        Limits {
            keep_alive: seconds(self.keep_alive_seconds),
            keep_alive_mib: self.keep_alive_mib.unwrap_or_else(half_of_free),
            spares: self.spare_vmms,
            refresh: Some(seconds(self.refresh_seconds)).filter(|period| !period.is_zero()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_takes_a_host_name_and_a_proxy_is_an_address_or_a_range() {
        let parse = |text| Settings::parse("file".as_ref(), text).map_err(|it| it.to_string());
        let settings =
            parse("listen = 'localhost:7'\ntrusted_proxies = ['::1', '10.0.0.0/8']").unwrap();
        assert_eq!(settings.listen.0.to_string(), "127.0.0.1:7");
        let is_trusted = |address: &str| settings.is_trusted_proxy(address.parse().unwrap());
        assert_eq!(["::1", "10.1.2.3", "127.0.0.1"].map(is_trusted), [true, true, false]);
        assert!(parse("listen = 'localhost'").unwrap_err().contains("is no HOST:PORT"));
        assert!(parse("\ntrusted_proxies = ['lb']").unwrap_err().starts_with("file, line 2"));
    }

    #[test]
    fn the_manual_shows_the_defaults() {
        let manual = include_str!("../../../docs/daemon.md");
        let example = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
        assert_eq!(Settings::parse("manual".as_ref(), example).unwrap(), Settings::default());
    }
}
