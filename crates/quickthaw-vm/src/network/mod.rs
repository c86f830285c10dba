//! Outbound IPv4 for a guest: a namespace and a tap of its own, and NAT twice.
//!
//! Every guest has the same address and the same gateway, down to the MAC, so nothing that a
//! snapshot remembers is wrong in a clone. The namespace has no name: it goes, with its devices and
//! rules, when the VMM does, however that ends.

mod destination;
mod devices;
mod rules;

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::process::{Command, Stdio};
use std::time::Instant;

use quickthaw_protocol::{GATEWAY_ADDRESS, GUEST_PREFIX};
use quickthaw_sys::{OrLog, capabilities, find_program, join_scoped, random};
use rustix::thread::{CapabilitySet, UnshareFlags, move_into_link_name_space, unshare_unsafe};
use serde::{Deserialize, Serialize};

pub use self::destination::{Destination, DestinationError};
use self::devices::Netlink;
pub(crate) use self::rules::TAP;
use self::rules::{Slot, UPLINK};
use crate::process::Process;
use crate::{Error, NetworkError, Result};

pub(crate) const GUEST_MAC: &str = "02:71:74:00:00:02";
const GATEWAY_MAC: [u8; 6] = [0x02, 0x71, 0x74, 0x00, 0x00, 0x01];
const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";

/// What a guest with a network may reach, besides other hosts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Network {
    /// Addresses of this host, and link-local ones.
    pub allow: Vec<Destination>,
}

/// Starts a VMM. With a `network`, the VMM finds [`TAP`] ready, which leads nowhere if it
/// `is_unplugged`.
pub(crate) fn spawn(
    network: Option<&Network>,
    is_unplugged: bool,
    name: &'static str,
    command: Command,
    inherited: &[BorrowedFd<'_>],
) -> Result<Process> {
    let Some(network) = network else {
        return Ok(Process::spawn(name, command, inherited)?);
    };
    check_host()?;
    if is_unplugged {
        return on_own_thread(|| {
            let _namespace = new_namespace().map_err(cannot("make a namespace"))?;
            devices::add_tap(TAP).map_err(cannot("make a tap with /dev/net/tun"))?;
            Ok(Process::spawn(name, command, inherited)?)
        });
    }
    let started = Instant::now();
    let namespace = on_own_thread(new_namespace).map_err(cannot("make a namespace"))?;
    // Applied each time, because reloading the host's firewall removes it.
    apply_rules(&rules::for_host())?;
    // At random, so that a guest is unlikely to meet what the host tracked for an earlier one.
    let slots = (0..16).map(|_| Slot::numbered(u16::from_ne_bytes(random())));
    let slot = connect(&namespace, slots).map_err(cannot("link its namespace to the host"))?;
    let hosts_addresses = Netlink::open().and_then(|netlink| netlink.addresses());
    let hosts_addresses = hosts_addresses.map_err(cannot("list the host's addresses"))?;
    on_own_thread(|| {
        let entered = move_into_link_name_space(namespace.as_fd(), None);
        entered.map_err(io::Error::from).map_err(cannot("enter its namespace"))?;
        apply_rules(&rules::for_guest(slot, &network.allow, resolver(), &hosts_addresses))?;
        devices::add_tap(TAP).map_err(cannot("make a tap with /dev/net/tun"))?;
        configure_namespace(slot).map_err(cannot("set its addresses and routes"))?;
        tracing::debug!(link = slot.device(), took = ?started.elapsed(), "set up a guest's network");
        Ok(Process::spawn(name, command, inherited)?)
    })
}

fn cannot(step: &'static str) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Network(NetworkError::Kernel { step, cause })
}

/// Says what is missing before a guest can have a network here.
pub fn check_host() -> Result<()> {
    let lacks = |reason: &str, fix: &str| {
        let reason = format!("a function with a network needs {reason}");
        Err(Error::Unavailable { reason, fix: fix.into() })
    };
    if !capabilities::holds(CapabilitySet::NET_ADMIN | CapabilitySet::SYS_ADMIN) {
        return lacks("root", "run as root, or deploy the function without a network");
    }
    if find_program("nft").is_none() {
        return lacks("nft", "sudo apt-get install nftables");
    }
    // Turning this on makes the host a router, which is for its owner to decide.
    if fs::read_to_string(FORWARDING)?.trim() == "0" {
        return lacks("IP forwarding", "sudo sysctl net.ipv4.ip_forward=1");
    }
    Ok(())
}

/// A network namespace belongs to a thread, and the caller's must not change.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| join_scoped(scope.spawn(work)))
}

#[allow(unsafe_code)]
fn new_namespace() -> io::Result<File> {
    // SAFETY: only unsharing the descriptor table is unsafe, and this does not.
    unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
    File::open("/proc/thread-self/ns/net")
}

/// Joins the namespace to the host's, in the first free slot. A device's name locks its addresses.
fn connect(namespace: &File, slots: impl IntoIterator<Item = Slot>) -> io::Result<Slot> {
    let netlink = Netlink::open()?;
    for slot in slots {
        let device = slot.device();
        match netlink.add_veth(&device, UPLINK, namespace) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                tracing::debug!(device, "another guest has this link; trying another");
                continue;
            }
            added => added?,
        }
        netlink.add_address(&device, slot.host(), Slot::PREFIX)?;
        netlink.set_up(&device, None)?;
        return Ok(slot);
    }
    Err(io::Error::new(io::ErrorKind::AddrInUse, "other guests have all the addresses tried"))
}

/// Makes the calling thread's namespace a router between [`TAP`] and the host.
fn configure_namespace(slot: Slot) -> io::Result<()> {
    fs::write(FORWARDING, "1")?;
    // The file is missing on a kernel without IPv6.
    fs::write("/proc/sys/net/ipv6/conf/all/disable_ipv6", "1").or_log("turn IPv6 off");
    let netlink = Netlink::open()?;
    netlink.set_up(TAP, Some(GATEWAY_MAC))?;
    netlink.add_address(TAP, GATEWAY_ADDRESS, GUEST_PREFIX)?;
    netlink.add_address(UPLINK, slot.plain(), Slot::PREFIX)?;
    netlink.add_address(UPLINK, slot.allowed(), Slot::PREFIX)?;
    netlink.set_up(UPLINK, None)?;
    netlink.add_default_route(slot.host())
}

/// The host's first name server that can be reached from another namespace.
fn resolver() -> Option<Ipv4Addr> {
    let found = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"].iter().find_map(|path| {
        let text = fs::read_to_string(path).ok()?;
        let servers = text.lines().filter_map(|line| line.strip_prefix("nameserver"));
        servers.filter_map(|rest| rest.trim().parse().ok()).find(|a: &Ipv4Addr| !a.is_loopback())
    });
    if found.is_none() {
        tracing::debug!(
            "the host names no IPv4 name server beyond its loopback, so guests have none"
        );
    }
    found
}

fn apply_rules(script: &str) -> Result<()> {
    let mut child = Command::new(find_program("nft").unwrap_or_else(|| "nft".into()))
        .args(["-f", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(cannot("run nft"))?;
    // If it stops reading, its own message says why.
    child.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
    let ended = child.wait_with_output().map_err(cannot("wait for nft"))?;
    if ended.status.success() {
        return Ok(());
    }
    let output = String::from_utf8_lossy(&ended.stderr).into_owned();
    Err(Error::Network(NetworkError::Rules { output }))
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn root_a_namespace_takes_the_first_free_slot_and_reaches_the_host() {
        let [first, second, third] = [(); 3].map(|()| on_own_thread(new_namespace).unwrap());
        on_own_thread(|| {
            let _host = new_namespace().unwrap();
            let slots = [Slot::numbered(1), Slot::numbered(2)];
            assert_eq!(connect(&first, slots).unwrap().device(), "qthaw1");
            let slot = connect(&second, slots).unwrap();
            assert_eq!(slot.device(), "qthaw2");
            assert_eq!(connect(&third, slots).unwrap_err().kind(), io::ErrorKind::AddrInUse);

            let server = UdpSocket::bind("0.0.0.0:7000").unwrap();
            server.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            move_into_link_name_space(second.as_fd(), None).unwrap();
            devices::add_tap(TAP).and_then(|()| configure_namespace(slot)).unwrap();
            // Only the default route leads to the host's end of the other link.
            let client = UdpSocket::bind("0.0.0.0:0").unwrap();
            client.send_to(b"!", (slots[0].host(), 7000)).unwrap();
            assert_eq!(server.recv_from(&mut [0]).unwrap().1.ip(), slot.plain());
        });
    }
}
