//! The address plan and the nftables rules.
//!
//! Only the host's namespace always knows which addresses are the host's, and only a guest's knows its
//! allow list. So the guest's gives allowed traffic a source address of its own, and the host's
//! rules are the same for all guests.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use quickthaw_protocol::{GATEWAY_ADDRESS, GUEST_ADDRESS};

use super::destination::Destination;

pub const TAP: &str = "tap0";
/// The guest's namespace's end of its link to the host.
pub const UPLINK: &str = "uplink";

/// Reserved for benchmarks by RFC 2544, so rarely in use. Slots fill its lower half.
const OURS: &str = "198.18.0.0/15";
const FIRST_SLOT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const DEVICE_PREFIX: &str = "qthaw";

/// The eight addresses of one link between the host and a guest's namespace.
#[derive(Clone, Copy, Debug)]
pub struct Slot(u16);

impl Slot {
    pub const PREFIX: u8 = 29;

    pub fn numbered(number: u16) -> Self {
        Self(number % 8192)
    }

    pub fn device(self) -> String {
        format!("{DEVICE_PREFIX}{}", self.0)
    }

    pub fn host(self) -> Ipv4Addr {
        self.address(1)
    }

    pub fn plain(self) -> Ipv4Addr {
        self.address(2)
    }

    pub fn allowed(self) -> Ipv4Addr {
        self.address(3)
    }

    fn address(self, index: u32) -> Ipv4Addr {
        (FIRST_SLOT.to_bits() + u32::from(self.0) * 8 + index).into()
    }
}

/// Replaces the table in one transaction. It touches no traffic but the guests'.
pub fn for_host() -> String {
    let guests = format!("\"{DEVICE_PREFIX}*\"");
    format!(
        "add table inet quickthaw
        flush table inet quickthaw
        table inet quickthaw {{
            chain unless_allowed {{
                ip saddr & 0.0.0.7 == 0.0.0.3 accept
                jump refuse
            }}
            chain refuse {{
                meta l4proto tcp reject with tcp reset
                reject
            }}
            chain input {{
                type filter hook input priority filter
                iifname {guests} jump unless_allowed
            }}
            chain forward {{
                type filter hook forward priority filter
                oifname {guests} ct state != {{ established, related }} drop
                # A port that the host publishes for a container counts as the host's.
                iifname {guests} ct status dnat jump unless_allowed
            }}
            chain postrouting {{
                type nat hook postrouting priority srcnat
                iifname {guests} masquerade fully-random
            }}
        }}\n"
    )
}

/// Questions to the gateway's port 53 go on to `resolver`.
///
/// The `hosts_addresses` are refused here too, since reloading the host's firewall removes the
/// host's table, and would otherwise open the host to every guest that is running.
pub fn for_guest(
    slot: Slot,
    allow: &[Destination],
    resolver: Option<Ipv4Addr>,
    hosts_addresses: &[Ipv4Addr],
) -> String {
    let port = |port: u16| format!("meta l4proto {{ tcp, udp }} th dport {port}");
    let mark = |Destination { addresses, port: only }: &Destination| {
        let only = only.map(|only| port(only.get())).unwrap_or_default();
        format!("ip daddr {addresses} {only} ct mark set 1\n")
    };
    let names = resolver
        .map(|to| format!("ip daddr {GATEWAY_ADDRESS} {} ct mark set 1 dnat to {to}\n", port(53)));
    let exceptions: String = allow.iter().map(mark).chain(names).collect();
    // The elements of a set must not overlap. Those of our own links are refused before it.
    let is_named =
        |address: &&Ipv4Addr| address.is_link_local() || address.octets()[..2] == [198, 18];
    let closed: BTreeSet<_> = hosts_addresses.iter().filter(|it| !is_named(it)).collect();
    let closed: String = closed.into_iter().map(|address| format!(", {address}")).collect();
    let (plain, allowed) = (slot.plain(), slot.allowed());
    // Clones pick the same source ports, so the translated ones are random.
    format!(
        "table ip guest {{
            chain prerouting {{
                type nat hook prerouting priority dstnat
                iifname != {TAP} accept
                {exceptions}
            }}
            chain refuse {{
                meta l4proto tcp reject with tcp reset
                reject
            }}
            chain input {{
                type filter hook input priority filter
                jump refuse
            }}
            chain forward {{
                type filter hook forward priority filter; policy drop
                ct state established,related accept
                iifname != {TAP} drop
                ip saddr != {GUEST_ADDRESS} drop
                ct state != new drop
                ip daddr {OURS} jump refuse
                ct mark 1 accept
                ip daddr {{ 169.254.0.0/16{closed} }} jump refuse
                accept
            }}
            chain postrouting {{
                type nat hook postrouting priority srcnat
                ct mark 1 snat to {allowed} fully-random
                oifname {UPLINK} snat to {plain} fully-random
            }}
        }}\n"
    )
}
