//! An entry of a function's allow list.

use std::fmt;
use std::net::Ipv4Addr;
use std::num::NonZeroU16;
use std::str::FromStr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// `ADDRESS[/PREFIX][:PORT]`. Without a port it covers every protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Destination {
    pub(super) addresses: Ipv4Net,
    pub(super) port: Option<NonZeroU16>,
}

#[derive(Debug, thiserror::Error)]
pub enum DestinationError {
    #[error("{0:?} is not IPv4[/PREFIX][:PORT]")]
    Malformed(String),
    #[error("{0} would be the guest's own loopback; name another address of the host")]
    Loopback(String),
}

impl FromStr for Destination {
    type Err = DestinationError;

    fn from_str(text: &str) -> Result<Self, DestinationError> {
        let parse = || {
            let (addresses, port) = match text.split_once(':') {
                Some((addresses, port)) => (addresses, Some(port.parse().ok()?)),
                None => (text, None),
            };
            let single = || addresses.parse::<Ipv4Addr>().ok().map(Ipv4Net::from);
            Some(Self { addresses: addresses.parse().ok().or_else(single)?.trunc(), port })
        };
        match parse() {
            Some(Self { addresses, .. }) if addresses.addr().is_loopback() => {
                Err(DestinationError::Loopback(text.into()))
            }
            parsed => parsed.ok_or_else(|| DestinationError::Malformed(text.into())),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.addresses.fmt(f)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl TryFrom<String> for Destination {
    type Error = DestinationError;

    fn try_from(text: String) -> Result<Self, DestinationError> {
        text.parse()
    }
}

impl From<Destination> for String {
    fn from(destination: Destination) -> Self {
        destination.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_ports_get_through_to_the_rules() {
        let shown = |text: &str| text.parse::<Destination>().map(String::from).ok();
        assert_eq!(shown("192.0.2.7:6379").unwrap(), "192.0.2.7/32:6379");
        assert_eq!(shown("192.0.2.7/24").unwrap(), "192.0.2.0/24");
        for bad in ["", "::1", "redis:1", "192.0.2.7:0", "192.0.2.7 accept", "127.0.0.1:80"] {
            assert_eq!(shown(bad), None, "{bad}");
        }
    }
}
