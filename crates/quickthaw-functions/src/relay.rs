//! Turns a server in a guest into ordinary sockets on the host.
//!
//! A thread runs [`Relay::run`] for as long as there is a [`Dialer`]. Each socket that the dialer gives
//! out is one end of a pair, and the thread carries the other end's bytes through a tunnel.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use quickthaw_protocol::{Segment, ToGuest, ToHost, Tunnel};
use quickthaw_sys::Observer;
use rustix::event::{PollFd, PollFlags, poll};

use crate::channel::Channel;
use crate::output::Log;
use crate::request::FunctionError;

/// No socket is read while a guest has left this much unread.
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// In each such period, a server may print as much as a handler may for one event.
const LOG_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Dialer {
    sockets: Sender<UnixStream>,
    /// Wakes the relay, which ends when this is closed.
    waker: UnixStream,
    failure: Arc<OnceLock<FunctionError>>,
}

#[derive(Debug)]
pub(crate) struct Relay {
    sockets: Receiver<UnixStream>,
    wakeups: UnixStream,
    failure: Arc<OnceLock<FunctionError>>,
    tunnels: BTreeMap<u32, Tunnel>,
    outbox: Vec<(u32, Segment)>,
}

impl Dialer {
    /// A new connection to the server.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let (near, far) = UnixStream::pair()?;
        far.set_nonblocking(true)?;
        self.sockets.send(far).map_err(|_| io::Error::other("the guest has ended"))?;
        match (&self.waker).write(&[0]) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(near),
        }
    }

    /// Ends the relay and its connections, as dropping the dialer would.
    pub(crate) fn close(&self) {
        // This fails only if the relay has ended.
        _ = self.waker.shutdown(Shutdown::Write);
    }

    /// Why the server takes no more connections.
    pub fn failure(&self) -> Option<&FunctionError> {
        self.failure.get()
    }

    /// Call it when a connection has broken. A dying server's sockets close before its end is known.
    pub fn await_failure(&self) -> Option<&FunctionError> {
        (0..30).find_map(|_| {
            self.failure().or_else(|| {
                std::thread::sleep(Duration::from_millis(10));
                None
            })
        })
    }

    /// Keeps further requests from the server, and lets those finish that it has.
    pub fn mark_failed(&self, failure: FunctionError) {
        self.failure.get_or_init(|| failure);
    }
}

impl Relay {
    pub fn new() -> io::Result<(Dialer, Self)> {
        let (sender, sockets) = mpsc::channel();
        let (waker, wakeups) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        let failure = Arc::<OnceLock<_>>::default();
        let dialer = Dialer { sockets: sender, waker, failure: failure.clone() };
        let relay =
            Self { sockets, wakeups, failure, tunnels: BTreeMap::new(), outbox: Vec::new() };
        Ok((dialer, relay))
    }

    pub fn run(mut self, channel: &mut Channel, observer: &dyn Observer) {
        if let Err(error) = self.carry(channel, observer) {
            let cause = match error.kind() {
                io::ErrorKind::InvalidData | io::ErrorKind::Other => {
                    format!("the guest broke the protocol: {error}")
                }
                _ => "the VM ended unexpectedly".into(),
            };
            self.failure.get_or_init(|| FunctionError::fatal("Sandbox.Failure", cause));
        }
    }

    fn carry(&mut self, channel: &mut Channel, observer: &dyn Observer) -> io::Result<()> {
        let mut log = Log::to(observer);
        let mut log_began = Instant::now();
        let mut is_wanted = true;
        loop {
            for (id, segment) in self.outbox.drain(..) {
                channel.queue(&ToGuest::Tunnel(id, segment))?;
            }
            channel.flush()?;
            if !is_wanted {
                return Ok(());
            }
            let mut ready = self.wait(channel)?.into_iter();
            let is_woken = ready.next() != Some(PollFlags::empty());
            let is_readable = ready.next() != Some(PollFlags::empty());
            self.transfer(ready);
            if is_woken {
                is_wanted = self.accept(channel)?;
            }
            if log_began.elapsed() >= LOG_PERIOD {
                log = Log::to(observer);
                log_began = Instant::now();
            }
            if is_readable && channel.fill()? {
                while let Some(message) = channel.take()? {
                    self.handle(message, &mut log)?;
                }
            }
        }
    }

    /// What `wakeups`, the channel and each tunnel are ready for, in that order.
    fn wait(&self, channel: &Channel) -> io::Result<Vec<PollFlags>> {
        let is_congested = channel.unsent_bytes() > MAX_UNSENT_BYTES;
        let allowed = if is_congested { PollFlags::OUT } else { PollFlags::all() };
        let tunnels = self.tunnels.values().map(|it| PollFd::new(it, it.interest() & allowed));
        let own = [PollFd::new(&self.wakeups, PollFlags::IN), channel.to_poll()];
        let mut polled: Vec<_> = own.into_iter().chain(tunnels).collect();
        rustix::io::retry_on_intr(|| poll(&mut polled, None))?;
        Ok(polled.iter().map(PollFd::revents).collect())
    }

    fn transfer(&mut self, mut ready: impl Iterator<Item = PollFlags>) {
        self.tunnels.retain(|&id, tunnel| {
            let ready = ready.next().unwrap_or(PollFlags::empty());
            if !ready.is_empty() {
                tunnel.transfer(ready, &mut |segment| self.outbox.push((id, segment)));
            }
            let is_over = ready.intersects(PollFlags::HUP | PollFlags::ERR);
            self.outbox.extend(is_over.then_some((id, Segment::Close)));
            !is_over
        });
    }

    /// Opens a tunnel for each new socket. Returns whether the dialer is still there.
    fn accept(&mut self, channel: &mut Channel) -> io::Result<bool> {
        if self.wakeups.read(&mut [0; 256])? == 0 {
            self.outbox.extend(self.tunnels.keys().map(|&id| (id, Segment::Close)));
            return Ok(false);
        }
        for socket in self.sockets.try_iter() {
            let id = channel.next_tunnel(|id| self.tunnels.contains_key(&id));
            self.tunnels.insert(id, Tunnel::new(socket.into()));
            self.outbox.push((id, Segment::Open));
        }
        Ok(true)
    }

    /// After a failure, what the server has already answered is still delivered.
    fn handle(&mut self, message: ToHost, log: &mut Log<'_>) -> io::Result<()> {
        match message {
            ToHost::Log(text) => log.pass_on(&text),
            ToHost::Tunnel(id, segment) => {
                if let Some(tunnel) = self.tunnels.get_mut(&id) {
                    tunnel.receive(segment, &mut |segment| self.outbox.push((id, segment)))?;
                }
            }
            ToHost::Crashed { error_type, message } => {
                let failure = FunctionError::fatal(error_type, message);
                log.pass_on(format!("{failure}\n").as_bytes());
                self.failure.get_or_init(|| failure);
            }
            _ => return Err(io::Error::other("a message came out of turn")),
        }
        Ok(())
    }
}
