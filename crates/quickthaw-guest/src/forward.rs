//! Connects the host's tunnels to a server that listens on loopback.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::OwnedFd;

use quickthaw_protocol::{Segment, ToHost, Tunnel};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

const PROBE_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// Every so many probes, it looks whether the server has taken another port.
const PROBES_PER_LOOK: u32 = 40;

pub struct Forwarder {
    port: u16,
    /// Where the server was found.
    address: Option<SocketAddr>,
    probes: u32,
    /// The agent's own, and those that have been mentioned.
    known_ports: Vec<u16>,
    /// What the host has sent while hooks were running.
    held: Vec<(u32, Segment)>,
    tunnels: BTreeMap<u32, Tunnel>,
}

impl Forwarder {
    pub fn new(port: u16, agents_port: u16) -> Self {
        let known_ports = vec![port, agents_port];
        Self {
            port,
            address: None,
            probes: 0,
            known_ports,
            held: Vec::new(),
            tunnels: BTreeMap::new(),
        }
    }

    /// How soon [`Self::advance`] must be called, even if nothing happens.
    pub fn timeout(&self) -> Option<&'static Timespec> {
        self.address.is_none().then_some(&PROBE_PERIOD)
    }

    /// A socket that has hung up would wake every poll, so only those with work are among them.
    pub fn descriptors(&self) -> impl Iterator<Item = PollFd<'_>> {
        let busy = self.tunnels.values().filter(|tunnel| !tunnel.interest().is_empty());
        busy.map(|tunnel| PollFd::new(tunnel, tunnel.interest()))
    }

    /// `ready` tells what each of [`Self::descriptors`] is ready for.
    pub fn transfer(&mut self, ready: &[PollFlags], send: &mut impl FnMut(ToHost)) {
        let busy = self.tunnels.iter_mut().filter(|(_, tunnel)| !tunnel.interest().is_empty());
        for ((&id, tunnel), &ready) in busy.zip(ready).filter(|(_, ready)| !ready.is_empty()) {
            tunnel.transfer(ready, &mut |segment| send(ToHost::Tunnel(id, segment)));
        }
    }

    pub fn queue(&mut self, id: u32, segment: Segment) {
        self.held.push((id, segment));
    }

    pub fn refuse_held(&mut self, send: &mut impl FnMut(ToHost)) {
        let opened = self.held.drain(..).filter(|(_, segment)| matches!(segment, Segment::Open));
        opened.for_each(|(id, _)| send(ToHost::Tunnel(id, Segment::End)));
    }

    pub fn close_all(&mut self) {
        self.held.clear();
        self.tunnels.clear();
    }

    pub fn advance(&mut self, send: &mut impl FnMut(ToHost)) -> io::Result<()> {
        let Some(address) = self.address else {
            self.probe(send);
            return Ok(());
        };
        for (id, segment) in self.held.drain(..) {
            match (segment, self.tunnels.get_mut(&id)) {
                (Segment::Open, _) => match connect(address) {
                    Ok(socket) => drop(self.tunnels.insert(id, Tunnel::new(socket))),
                    Err(error) => {
                        let message = format!("cannot connect to port {}: {error}", self.port);
                        send(ToHost::Crashed { error_type: "Server.Unreachable".into(), message });
                        send(ToHost::Tunnel(id, Segment::End));
                    }
                },
                (Segment::Close, _) => drop(self.tunnels.remove(&id)),
                (segment, Some(tunnel)) => {
                    tunnel.receive(segment, &mut |segment| send(ToHost::Tunnel(id, segment)))?;
                }
                (_, None) => {}
            }
        }
        Ok(())
    }

    fn probe(&mut self, send: &mut impl FnMut(ToHost)) {
        let hosts = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
        let mut addresses = hosts.into_iter().map(|host| SocketAddr::new(host, self.port));
        // A probe may be given that very port as its own, and then connects to itself.
        let is_other =
            |stream: TcpStream| stream.local_addr().is_ok_and(|own| own.port() != self.port);
        self.address = addresses.find(|address| TcpStream::connect(address).is_ok_and(is_other));
        self.probes += 1;
        if self.address.is_some() {
            send(ToHost::Ready { takes_events: true });
        } else if self.probes.is_multiple_of(PROBES_PER_LOOK) {
            for port in listening_ports() {
                if !self.known_ports.contains(&port) {
                    self.known_ports.push(port);
                    let wanted = self.port;
                    let line =
                        format!("quickthaw: port {port} is open, and port {wanted} is not yet\n");
                    send(ToHost::Log(line.into()));
                }
            }
        }
    }
}

/// Does not wait, since the server's backlog may be full. On loopback, a refusal comes at once.
fn connect(address: SocketAddr) -> io::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
    sockopt::set_tcp_nodelay(&socket, true)?;
    match net::connect(&socket, &address) {
        Err(Errno::INPROGRESS) => sockopt::socket_error(&socket)??,
        connected => connected?,
    }
    Ok(socket)
}

fn listening_ports() -> Vec<u16> {
    const LISTENING: &str = "0A";
    let port = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, LISTENING, ..] => u16::from_str_radix(local.split_once(':')?.1, 16).ok(),
        _ => None,
    };
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(std::fs::read_to_string);
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(port).collect()
}
