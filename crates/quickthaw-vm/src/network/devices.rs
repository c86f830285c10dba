//! Links, addresses and routes, in the network namespace of the calling thread.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{
    ErrorBuffer, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use rustix::io::retry_on_intr;
use rustix::net::{self, RecvFlags, SendFlags, SocketFlags, SocketType, netdevice};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

/// A routing socket. It stays with the namespace in which it was opened.
#[derive(Debug)]
pub struct Netlink(OwnedFd);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let family = net::AddressFamily::NETLINK;
        Ok(Self(net::socket_with(family, SocketType::RAW, SocketFlags::CLOEXEC, None)?))
    }

    /// Makes a pair of devices, with `peer` in `namespace`. `AlreadyExists` means `name` is taken.
    pub fn add_veth(&self, name: &str, peer: &str, namespace: &File) -> io::Result<()> {
        let mut peer = link_named(peer);
        peer.attributes.push(LinkAttribute::NetNsFd(namespace.as_raw_fd()));
        let mut link = link_named(name);
        link.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ]));
        self.request(RouteNetlinkMessage::NewLink(link), CREATE)
    }

    pub fn set_up(&self, name: &str, mac: Option<[u8; 6]>) -> io::Result<()> {
        let mut link = link_named(name);
        link.header.flags = LinkFlags::Up;
        link.header.change_mask = LinkFlags::Up;
        link.attributes.extend(mac.map(|mac| LinkAttribute::Address(mac.to_vec())));
        self.request(RouteNetlinkMessage::SetLink(link), 0)
    }

    pub fn add_address(&self, device: &str, address: Ipv4Addr, prefix: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = AddressFamily::Inet;
        message.header.prefix_len = prefix;
        message.header.index = netdevice::name_to_index(&self.0, device)?;
        message.attributes.push(AddressAttribute::Local(address.into()));
        self.request(RouteNetlinkMessage::NewAddress(message), CREATE)
    }

    pub fn add_default_route(&self, gateway: Ipv4Addr) -> io::Result<()> {
        let mut route = RouteMessage::default();
        route.header.address_family = AddressFamily::Inet;
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = RouteProtocol::Boot;
        route.header.kind = RouteType::Unicast;
        route.attributes.push(RouteAttribute::Gateway(RouteAddress::Inet(gateway)));
        self.request(RouteNetlinkMessage::NewRoute(route), CREATE)
    }

    /// The IPv4 addresses of all devices.
    pub fn addresses(&self) -> io::Result<Vec<Ipv4Addr>> {
        let mut question = AddressMessage::default();
        question.header.family = AddressFamily::Inet;
        self.send(RouteNetlinkMessage::GetAddress(question), NLM_F_DUMP)?;
        let mut addresses = Vec::new();
        let mut bytes = vec![0; 32 << 10];
        loop {
            let (length, _) = retry_on_intr(|| net::recv(&self.0, &mut bytes, RecvFlags::empty()))?;
            let mut rest = &bytes[..length];
            while !rest.is_empty() {
                let message = NetlinkMessage::deserialize(rest).map_err(io::Error::other)?;
                rest = &rest[message.header.length as usize..];
                match message.payload {
                    NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewAddress(found)) => {
                        addresses.extend(found.attributes.iter().find_map(|it| match it {
                            AddressAttribute::Local(IpAddr::V4(address)) => Some(*address),
                            _ => None,
                        }));
                    }
                    NetlinkPayload::Error(error) => return Err(error.to_io()),
                    _ => return Ok(addresses),
                }
            }
        }
    }

    fn send(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut message = NetlinkMessage::from(message);
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        retry_on_intr(|| net::send(&self.0, &bytes, SendFlags::empty()))?;
        Ok(())
    }

    /// The only answer to a change is its error code, which is 0 for success.
    fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.send(message, NLM_F_ACK | flags)?;
        let mut bytes = [0; 1024];
        let (length, _) = retry_on_intr(|| net::recv(&self.0, &mut bytes, RecvFlags::empty()))?;
        let answer = NetlinkBuffer::new_checked(&bytes[..length]).map_err(io::Error::other)?;
        match ErrorBuffer::new_checked(answer.payload()).map_err(io::Error::other)?.code() {
            Some(code) => Err(io::Error::from_raw_os_error(-code.get())),
            None => Ok(()),
        }
    }
}

fn link_named(name: &str) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.into()));
    link
}

/// Makes a tap that stays until its namespace goes. Netlink cannot make this kind of device.
pub fn add_tap(name: &str) -> io::Result<()> {
    /// `struct ifreq`, as it is used for flags.
    #[derive(Default)]
    #[repr(C, align(8))]
    struct Request {
        name: [u8; 16],
        flags: i32,
        rest: [u8; 20],
    }
    let mut request = Request { flags: libc::IFF_TAP | libc::IFF_NO_PI, ..Request::default() };
    request.name[..name.len()].copy_from_slice(name.as_bytes());
    let tun = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: the first request gets a structure of the kernel's size, and the second a number.
    let failed = unsafe {
        libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request) == -1
            || libc::ioctl(tun.as_raw_fd(), libc::TUNSETPERSIST, 1u64) == -1
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
