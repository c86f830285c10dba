//! Carries a connection over the one stream between the host and the agent.
//!
//! Each end sends only as much as the other has room for. So a slow reader holds up no other
//! connection, and neither end buffers more than a window. The host alone opens and closes tunnels.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{self, SendFlags, Shutdown};
use serde::{Deserialize, Serialize};

const WINDOW: usize = 256 << 10;
const MAX_DATA_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Segment {
    Open,
    Data(#[serde(with = "serde_bytes")] Vec<u8>),
    /// There is room for this many more bytes.
    Credit(usize),
    /// No more data follows in this direction.
    End,
    Close,
}

/// One end of a tunnel, with the socket that it reads and writes.
#[derive(Debug)]
pub struct Tunnel {
    socket: OwnedFd,
    /// How much may still be sent.
    credit: usize,
    is_reading: bool,
    unwritten: VecDeque<u8>,
    /// What has been written, and not yet given back as credit.
    owed: usize,
    /// `End` has come, and waits for what is unwritten.
    is_ending: bool,
}

impl Tunnel {
    /// `socket` must not block.
    pub fn new(socket: OwnedFd) -> Self {
        let unwritten = VecDeque::new();
        Self { socket, credit: WINDOW, is_reading: true, unwritten, owed: 0, is_ending: false }
    }

    /// What the socket has to be ready for, before [`Self::transfer`] can do more.
    pub fn interest(&self) -> PollFlags {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::IN, self.is_reading && self.credit > 0);
        flags.set(PollFlags::OUT, !self.unwritten.is_empty());
        flags
    }

    /// Takes a segment of the other end. An error means that that has broken the protocol.
    pub fn receive(&mut self, segment: Segment, send: &mut impl FnMut(Segment)) -> io::Result<()> {
        match segment {
            Segment::Data(bytes) if self.owed + self.unwritten.len() + bytes.len() <= WINDOW => {
                self.unwritten.extend(&bytes);
            }
            Segment::Credit(bytes) if bytes <= WINDOW - self.credit => self.credit += bytes,
            Segment::End => self.is_ending = true,
            _ => return Err(io::Error::other("a tunnel got more than it had room for")),
        }
        self.write(send);
        Ok(())
    }

    /// Writes and reads once, as far as the socket is `ready` for that.
    pub fn transfer(&mut self, ready: PollFlags, send: &mut impl FnMut(Segment)) {
        self.write(send);
        if ready != PollFlags::OUT && self.interest().contains(PollFlags::IN) {
            let mut bytes = Vec::with_capacity(self.credit.min(MAX_DATA_BYTES));
            match rustix::io::read(&self.socket, spare_capacity(&mut bytes)) {
                Err(Errno::AGAIN | Errno::INTR) => {}
                Ok(0) | Err(_) => {
                    self.is_reading = false;
                    send(Segment::End);
                }
                Ok(count) => {
                    self.credit -= count;
                    send(Segment::Data(bytes));
                }
            }
        }
    }

    fn write(&mut self, send: &mut impl FnMut(Segment)) {
        while !self.unwritten.is_empty() {
            let next = self.unwritten.as_slices().0;
            let count = match net::send(&self.socket, next, SendFlags::NOSIGNAL) {
                Err(Errno::AGAIN | Errno::INTR) => break,
                // A server that has stopped reading may still have an answer on its way.
                written => written.unwrap_or(next.len()),
            };
            self.unwritten.drain(..count);
            self.owed += count;
        }
        if self.owed >= WINDOW / 2 {
            send(Segment::Credit(std::mem::take(&mut self.owed)));
        }
        if self.unwritten.is_empty() && std::mem::take(&mut self.is_ending) {
            // This fails only if the socket's peer is gone.
            _ = net::shutdown(&self.socket, Shutdown::Write);
        }
    }
}

impl AsFd for Tunnel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;

    fn tunnel() -> (Tunnel, UnixStream) {
        let (inner, outer) = UnixStream::pair().unwrap();
        [&inner, &outer].iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        (Tunnel::new(inner.into()), outer)
    }

    fn step(from: &mut Tunnel, to: &mut Tunnel) {
        let mut sent = Vec::new();
        from.transfer(PollFlags::IN, &mut |segment| sent.push(segment));
        for segment in sent {
            let mut reply = |credit| from.receive(credit, &mut |_| {}).unwrap();
            to.receive(segment, &mut reply).unwrap();
        }
    }

    #[test]
    fn a_slow_reader_holds_the_writer_back_and_still_gets_every_byte() {
        let ((mut near, mut writer), (mut far, mut reader)) = (tunnel(), tunnel());
        let text: Vec<u8> = (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect();
        let (mut rest, mut read) = (&text[..], Vec::new());
        for round in 0.. {
            rest = &rest[writer.write(rest).unwrap_or(0)..];
            if rest.is_empty() {
                writer.shutdown(std::net::Shutdown::Write).unwrap();
            }
            step(&mut near, &mut far);
            step(&mut far, &mut near);
            assert!(far.unwritten.len() <= WINDOW);
            if round == 200 {
                assert!(rest.len() > text.len() / 2 && near.interest().is_empty());
            } else if round > 200 && reader.read_to_end(&mut read).is_ok() {
                break;
            }
        }
        assert!(read == text);
    }

    #[test]
    fn an_end_that_ignores_the_window_is_refused() {
        for segment in [Segment::Data(vec![0; WINDOW + 1]), Segment::Credit(1), Segment::Open] {
            assert!(tunnel().0.receive(segment, &mut |_| {}).is_err());
        }
    }
}
