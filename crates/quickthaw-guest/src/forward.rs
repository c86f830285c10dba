//! Connects the host's tunnels to a server that listens on loopback.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use quickthaw_protocol::{Segment, ToHost, Tunnel};
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

use crate::process::tcp_sockets;

/// The least and the most time between two tries of the server's port.
const PROBE_PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(50)];

/// How often it looks whether the server has taken another port.
const LOOK_PERIOD: Duration = Duration::from_secs(2);

pub struct Forwarder {
    port: u16,
    /// Where the server was found.
    address: Option<SocketAddr>,
    started: Instant,
    looks: u32,
    agents_port: u16,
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
            started: Instant::now(),
            looks: 0,
            agents_port,
            known_ports,
            held: Vec::new(),
            tunnels: BTreeMap::new(),
        }
    }

    /// Where the agent takes the requests of hooks.
    pub fn agents_port(&self) -> u16 {
        self.agents_port
    }

    /// How soon [`Self::advance`] must be called, even if nothing happens. A caller may be waiting
    /// for the server to start, so its port is found within an eighth of the time that this takes.
    pub fn timeout(&self) -> Option<Duration> {
        let [least, most] = PROBE_PAUSES;
        self.address.is_none().then(|| (self.started.elapsed() / 8).clamp(least, most))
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
        if self.address.is_some() {
            send(ToHost::Ready { takes_events: true });
        } else if self.started.elapsed() > LOOK_PERIOD * (self.looks + 1) {
            self.looks += 1;
            let listening = tcp_sockets().into_iter().filter(|socket| socket.is_listening);
            for port in listening.map(|socket| socket.local_port) {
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
