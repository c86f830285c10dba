//! A client's socket, as it is lent to hyper.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use quickthaw_sys::lock;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

pub const MAX_HEAD_BYTES: usize = 64 << 10;

/// Hyper keeps a socket that is upgraded. This one comes back when it is dropped.
#[derive(Debug)]
pub struct Socket {
    lent: Option<(TcpStream, oneshot::Sender<TcpStream>)>,
    head: RawHead,
}

/// The first bytes that came after the last answer.
#[derive(Clone, Debug, Default)]
pub struct RawHead(Arc<Mutex<Vec<u8>>>);

impl RawHead {
    /// Hyper hides a `Content-Length` that comes with a `Transfer-Encoding`. A proxy in front of us
    /// may have believed it, so such a request is to be refused. A pipelined one goes unseen here, but
    /// hyper then closes the connection.
    pub fn has_length(&self) -> bool {
        let bytes = lock(&self.0);
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut head = httparse::Request::new(&mut fields);
        head.parse(&bytes).is_ok_and(|status| status.is_complete())
            && head.headers.iter().any(|field| field.name.eq_ignore_ascii_case("content-length"))
    }

    fn note(&self, read: &[u8]) {
        let mut bytes = lock(&self.0);
        for &byte in read {
            if bytes.len() == MAX_HEAD_BYTES
                || bytes.ends_with(b"\n\r\n")
                || bytes.ends_with(b"\n\n")
            {
                return;
            }
            // Hyper skips empty lines before a request, so they do not end its head.
            if !bytes.is_empty() || !matches!(byte, b'\r' | b'\n') {
                bytes.push(byte);
            }
        }
    }
}

impl Socket {
    pub fn lend(stream: TcpStream, head: RawHead) -> (Self, oneshot::Receiver<TcpStream>) {
        let (sender, returned) = oneshot::channel();
        (Self { lent: Some((stream, sender)), head }, returned)
    }

    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(&mut self.lent.as_mut().expect("only a drop takes it").0)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some((stream, sender)) = self.lent.take() {
            // If nobody waits for it, it is closed.
            _ = sender.send(stream);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(self.stream().poll_read(cx, buffer))?;
        self.head.note(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        lock(&self.head.0).clear();
        self.stream().poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn empty_lines_before_a_request_do_not_hide_its_length() {
        for before in ["", "\r\n", "\r\n\r\n", "\n\n"] {
            let head = RawHead::default();
            head.note(before.as_bytes());
            head.note(
                b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n",
            );
            assert!(head.has_length(), "{before:?}");
        }
    }
}
