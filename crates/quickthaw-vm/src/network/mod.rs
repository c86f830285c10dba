//! Outbound IPv4 for a guest: a namespace and a tap of its own, and NAT twice.
//!
//! Every guest has the same address and the same gateway, down to the MAC, so nothing that a
//! snapshot remembers is wrong in a clone. The namespace has no name: it goes, with its devices and
//! rules, when the VMM does, however that ends.

mod destination;
mod rules;

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::process::{Command, Stdio};

use quickthaw_protocol::{GATEWAY_ADDRESS, GUEST_PREFIX};
use quickthaw_sys::{join_scoped, random};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use serde::{Deserialize, Serialize};

pub use self::destination::Destination;
use quickthaw_sys::{find_program, quote};

use self::rules::Slot;
use crate::process::Process;
use crate::{Error, Machine, Result};

pub(crate) const TAP: &str = "tap0";
pub(crate) const GUEST_MAC: &str = "02:71:74:00:00:02";
const GATEWAY_MAC: &str = "02:71:74:00:00:01";
const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";

/// What a guest with a network may reach, besides other hosts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Network {
    /// Addresses of this host, and link-local ones.
    pub allow: Vec<Destination>,
}

/// Starts a VMM for `machine`. If that has a network, the VMM finds [`TAP`] ready.
pub(crate) fn spawn(
    machine: &Machine,
    name: &'static str,
    command: Command,
    inherited: &[BorrowedFd<'_>],
) -> Result<Process> {
    let Some(network) = &machine.network else {
        return Ok(Process::spawn(name, command, inherited)?);
    };
    check_host()?;
    let namespace = on_own_thread(new_namespace)?;
    // Applied each time, because reloading the host's firewall removes it.
    run("nft", &rules::for_host())?;
    let slot = connect(&namespace)?;
    on_own_thread(|| {
        rustix::thread::move_into_link_name_space(namespace.as_fd(), None)
            .map_err(io::Error::from)?;
        furnish(slot, network)?;
        Ok(Process::spawn(name, command, inherited)?)
    })
}

/// Says what is missing before a guest can have a network here.
pub fn check_host() -> Result<()> {
    use rustix::thread::{CapabilitySet, capabilities};
    let lacks = |reason: &str, fix: &str| {
        let reason = format!("a function with a network needs {reason}");
        Err(Error::Unavailable { reason, fix: fix.into() })
    };
    let needed = CapabilitySet::NET_ADMIN | CapabilitySet::SYS_ADMIN;
    if !capabilities(None).is_ok_and(|held| held.effective.contains(needed)) {
        return lacks("root", "run as root, or deploy the function without a network");
    }
    if ["ip", "nft"].iter().any(|program| find_program(program).is_none()) {
        return lacks("ip and nft", "sudo apt-get install iproute2 nftables");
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

/// Joins the namespace to the host's. The device's name is the lock on its addresses.
fn connect(namespace: &File) -> io::Result<Slot> {
    let peer = format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd());
    let mut attempts = 0..16;
    loop {
        // At random, so that a guest is unlikely to meet what the host tracked for an earlier one.
        let slot = Slot::numbered(u16::from_ne_bytes(random()));
        let (device, host) = (slot.device(), slot.host());
        let script = format!(
            "link add {device} type veth peer name uplink netns {peer}
             address add {host}/{} dev {device}
             link set {device} up\n",
            Slot::PREFIX
        );
        match run("ip", &script) {
            Err(error) if error.to_string().contains("exists") && attempts.next().is_some() => {}
            result => return result.map(|()| slot),
        }
    }
}

/// Sets up the calling thread's namespace.
fn furnish(slot: Slot, network: &Network) -> io::Result<()> {
    fs::write(FORWARDING, "1")?;
    // The file is missing on a kernel without IPv6.
    fs::write("/proc/sys/net/ipv6/conf/all/disable_ipv6", "1").ok();
    run("nft", &rules::for_guest(slot, &network.allow, resolver()))?;
    let (host, plain, allowed, prefix) = (slot.host(), slot.plain(), slot.allowed(), Slot::PREFIX);
    let script = format!(
        "tuntap add {TAP} mode tap
         link set {TAP} address {GATEWAY_MAC} up
         address add {GATEWAY_ADDRESS}/{GUEST_PREFIX} dev {TAP}
         address add {plain}/{prefix} dev uplink
         address add {allowed}/{prefix} dev uplink
         link set uplink up
         route add default via {host}\n"
    );
    run("ip", &script)
}

/// The host's first name server that can be reached from another namespace.
fn resolver() -> Option<Ipv4Addr> {
    ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"].iter().find_map(|path| {
        let text = fs::read_to_string(path).ok()?;
        let servers = text.lines().filter_map(|line| line.strip_prefix("nameserver"));
        servers.filter_map(|rest| rest.trim().parse().ok()).find(|a: &Ipv4Addr| !a.is_loopback())
    })
}

/// Gives a script to `ip` or `nft`.
fn run(program: &str, script: &str) -> io::Result<()> {
    let mut child = Command::new(find_program(program).unwrap_or_else(|| program.into()))
        .args([if program == "ip" { "-batch" } else { "-f" }, "-"])
        .env("LC_ALL", "C")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    // If it stops reading, its own message says why.
    child.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
    let output = child.wait_with_output()?;
    if output.status.success() {
        return Ok(());
    }
    let said = quote(&String::from_utf8_lossy(&output.stderr));
    Err(io::Error::other(format!("cannot set up the guest's network: {program} failed{said}")))
}
