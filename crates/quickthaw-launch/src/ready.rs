//! Telling a recorder that its program has finished starting.
//!
//! The signal is a connection to an abstract socket named after the program's pid, so the
//! program's environment stays as it is.

use std::io::{self, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

/// Ends the recording of `pid`, and waits until it is saved. Returns whether there was one.
pub fn announce(pid: u32) -> io::Result<bool> {
    let mut recorder = match UnixStream::connect_addr(&address(pid)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(false),
        connection => connection?,
    };
    recorder.set_read_timeout(Some(Duration::from_secs(30)))?;
    // The recorder sends nothing, and hangs up when it is done. A reset means the same.
    _ = recorder.read_exact(&mut [0]);
    Ok(true)
}

#[derive(Debug)]
pub(crate) struct Listener {
    socket: UnixListener,
    /// Waits for the hang-up, which comes when this is dropped.
    announcer: Option<UnixStream>,
}

impl Listener {
    pub fn bind(pid: u32) -> io::Result<Self> {
        let socket = UnixListener::bind_addr(&address(pid)?)?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, announcer: None })
    }

    /// Whether this user, or root, has announced readiness.
    pub fn was_told(&mut self) -> bool {
        let trusted = |peer: &UnixStream| {
            rustix::net::sockopt::socket_peercred(peer)
                .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
        };
        self.announcer = self.socket.accept().ok().map(|(peer, _)| peer).filter(trusted);
        self.announcer.is_some()
    }
}

fn address(pid: u32) -> io::Result<SocketAddr> {
    let namespace = std::fs::metadata("/proc/self/ns/pid")?.ino();
    SocketAddr::from_abstract_name(format!("quickthaw-ready-v1-{namespace}-{pid}"))
}
