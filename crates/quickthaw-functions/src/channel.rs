//! The stream to a guest's agent, as messages. It never blocks.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use quickthaw_protocol::{Decoder, ToGuest, ToHost, encode};
use rustix::event::{PollFd, PollFlags};

#[derive(Debug)]
pub struct Channel {
    stream: UnixStream,
    decoder: Decoder,
    unsent: Vec<u8>,
    last_tunnel: u32,
}

/// `false` if the call only has to be repeated.
fn tolerate(error: io::Error) -> io::Result<bool> {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(false),
        _ => Err(error),
    }
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, decoder: Decoder::default(), unsent: Vec::new(), last_tunnel: 0 })
    }

    /// Gives the stream to another thread, with all that is on its way.
    pub fn hand_over(&mut self) -> io::Result<Self> {
        let empty = Self::new(self.stream.try_clone()?)?;
        Ok(std::mem::replace(self, empty))
    }

    pub fn queue(&mut self, message: &ToGuest) -> io::Result<()> {
        let frame = encode(message)?;
        if self.unsent.is_empty() {
            self.unsent = frame;
        } else {
            self.unsent.extend(frame);
        }
        Ok(())
    }

    /// Segments of a closed tunnel may still be on their way, so its number is not used again soon.
    pub fn next_tunnel(&mut self, is_open: impl Fn(u32) -> bool) -> u32 {
        loop {
            self.last_tunnel = self.last_tunnel.wrapping_add(1);
            if !is_open(self.last_tunnel) {
                return self.last_tunnel;
            }
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    /// Sends as much as the stream takes now.
    pub fn flush(&mut self) -> io::Result<()> {
        if !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Ok(count) => drop(self.unsent.drain(..count)),
                Err(error) => drop(tolerate(error)?),
            }
        }
        Ok(())
    }

    pub fn to_poll(&self) -> PollFd<'_> {
        let writes = if self.unsent.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        PollFd::new(&self.stream, PollFlags::IN | writes)
    }

    /// Reads once, and returns whether anything came. The end of the stream is an error.
    pub fn fill(&mut self) -> io::Result<bool> {
        match self.decoder.fill(&self.stream) {
            Ok(true) => Ok(true),
            Ok(false) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) => tolerate(error),
        }
    }

    pub fn take(&mut self) -> io::Result<Option<ToHost>> {
        self.decoder.take()
    }
}
