//! As much of HTTP/1.1 as runtime clients use, without threads.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::rc::Rc;

use httparse::{Header, ParserConfig, Status};
use quickthaw_protocol::{MAX_PAYLOAD_BYTES, read_once};
use rustix::net::{SocketFlags, accept_with, sockopt};

use crate::chunked::{Chunks, Progress};

pub const ADDRESS: &str = "127.0.0.1:9001";

/// The same API without the TCP stack, which saves a restored guest some faults.
pub const SOCKET: &str = "/run/runtime-api.sock";

/// For a head or trailers, in which clients send an error's whole message.
const MAX_HEAD_BYTES: usize = MAX_PAYLOAD_BYTES + (2 << 20);

pub struct Request {
    pub method: String,
    pub path: String,
    /// `None` if it is over the limit.
    pub body: Option<Vec<u8>>,
    /// The client can be told to prepare for a snapshot while it waits for an event.
    pub snapshots_on_request: bool,
    /// The identifier of the extension that calls, or its name if it has none yet.
    pub extension: String,
    /// The content type of a streamed response. Its body has then come in parts.
    pub streams: Option<String>,
    /// The error document that ends a streamed response.
    pub late_error: Option<Vec<u8>>,
    pub reply: Reply,
}

pub enum Arrival {
    Request(Request),
    /// The next bytes of a streamed response that is posted to `path`.
    Part {
        path: String,
        content_type: String,
        bytes: Vec<u8>,
    },
}

struct Stream {
    file: File,
    /// The client has gone, and left some of what it was sent unread.
    is_broken: Cell<bool>,
}

/// The right to answer one request, now or later.
pub struct Reply(Rc<Stream>);

/// An answer that has been sent.
pub struct Delivery(Rc<Stream>);

impl Reply {
    pub fn send(self, status: &str, headers: &[(String, String)], body: &[u8]) -> Delivery {
        let mut head = format!("HTTP/1.1 {status}\r\nContent-Type: application/json\r\n");
        for (name, value) in headers {
            head.extend([name, ": ", value, "\r\n"]);
        }
        head.extend(["Content-Length: ", &body.len().to_string(), "\r\n\r\n"]);
        if (&self.0.file).write_all(&[head.as_bytes(), body].concat()).is_err() {
            self.0.is_broken.set(true);
        }
        Delivery(self.0)
    }

    /// Whether the client has closed its connection.
    pub fn is_abandoned(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }

    pub fn accept(self) {
        self.send("202 Accepted", &[], br#"{"status":"OK"}"#);
    }

    pub fn refuse(self, status: &str, error_type: &str) {
        let document = format!(r#"{{"errorType":"{error_type}","errorMessage":"{status}"}}"#);
        self.send(status, &[], document.as_bytes());
    }
}

impl Delivery {
    pub fn has_failed(&self) -> bool {
        self.0.is_broken.get()
    }
}

pub struct Server {
    listeners: [OwnedFd; 2],
    connections: Vec<Connection>,
}

impl Server {
    pub fn bind() -> io::Result<Self> {
        let listeners = [TcpListener::bind(ADDRESS)?.into(), UnixListener::bind(SOCKET)?.into()];
        // Connections inherit this.
        sockopt::set_tcp_nodelay(&listeners[0], true)?;
        Ok(Self { listeners, connections: Vec::new() })
    }

    /// Moves from [`ADDRESS`] to any port but `taken`, and returns where that is.
    pub fn avoid(&mut self, taken: u16) -> io::Result<SocketAddr> {
        loop {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let address = listener.local_addr()?;
            if address.port() != taken {
                self.listeners[0] = listener.into();
                return Ok(address);
            }
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let connections = self.connections.iter().map(|connection| connection.stream.file.as_fd());
        self.listeners.iter().map(AsFd::as_fd).chain(connections)
    }

    /// `ready` tells which of [`Self::descriptors`] can be read.
    pub fn receive(&mut self, ready: &[bool]) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        let mut readable = ready[self.listeners.len()..].iter();
        self.connections.retain_mut(|connection| {
            readable.next() != Some(&true) || connection.read(&mut arrivals).is_some()
        });
        for (listener, _) in self.listeners.iter().zip(ready).filter(|(_, ready)| **ready) {
            let accepted = accept_with(listener, SocketFlags::CLOEXEC);
            self.connections.extend(accepted.map(|stream| Connection::new(stream.into())));
        }
        arrivals
    }
}

pub struct Connection {
    stream: Rc<Stream>,
    buffer: Vec<u8>,
    /// The request whose body is arriving.
    unfinished: Option<(Request, Framing)>,
}

enum Framing {
    Length(usize),
    Chunked(Chunks),
}

impl Connection {
    pub fn new(file: File) -> Self {
        let stream = Rc::new(Stream { file, is_broken: Cell::new(false) });
        Self { stream, buffer: Vec::new(), unfinished: None }
    }

    /// Returns `None` when the connection is to be closed.
    pub fn read(&mut self, arrivals: &mut Vec<Arrival>) -> Option<()> {
        let expected = match &self.unfinished {
            Some((_, Framing::Chunked(chunks))) => chunks.missing(),
            _ => 0,
        };
        let read = read_once(&self.stream.file, &mut self.buffer, expected);
        if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset) {
            self.stream.is_broken.set(true);
        }
        read.ok().filter(|&open| open)?;
        while !self.buffer.is_empty() {
            if self.unfinished.is_none() {
                self.read_head()?;
            }
            if !self.read_body(arrivals)? {
                break;
            }
        }
        (self.buffer.len() < MAX_HEAD_BYTES).then_some(())
    }

    fn read_head(&mut self) -> Option<()> {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Request::new(&mut headers);
        // AWS's clients put an error's message into a header, whatever characters it has.
        let mut parser = ParserConfig::default();
        parser.ignore_invalid_headers_in_requests(true);
        let Status::Complete(length) = parser.parse_request(&mut head, &self.buffer).ok()? else {
            return Some(());
        };
        let header = |name| find(head.headers, name);
        let framing = match header("Transfer-Encoding") {
            Some(_) => Framing::Chunked(Chunks::default()),
            None => Framing::Length(header("Content-Length").unwrap_or("0").parse().ok()?),
        };
        let extension = header("Lambda-Extension-Identifier");
        let extension = extension.or_else(|| header("Lambda-Extension-Name"));
        let streams = header("Lambda-Runtime-Function-Response-Mode") == Some("streaming");
        let request = Request {
            method: head.method.unwrap_or_default().to_owned(),
            path: head.path.unwrap_or_default().to_owned(),
            body: Some(Vec::new()),
            snapshots_on_request: header("Quickthaw-Snapshot") == Some("on-request"),
            extension: extension.unwrap_or_default().to_owned(),
            streams: streams.then(|| header("Content-Type").unwrap_or_default().to_owned()),
            late_error: None,
            reply: Reply(self.stream.clone()),
        };
        if header("Expect").is_some() {
            (&self.stream.file).write_all(b"HTTP/1.1 100 Continue\r\n\r\n").ok()?;
        }
        self.buffer.drain(..length);
        self.unfinished = Some((request, framing));
        Some(())
    }

    /// Returns whether a request is complete.
    fn read_body(&mut self, arrivals: &mut Vec<Arrival>) -> Option<bool> {
        let Some((mut request, mut framing)) = self.unfinished.take() else { return Some(false) };
        let mut body = request.body.take()?;
        let (progress, missing) = match &mut framing {
            Framing::Length(length) if *length > self.buffer.len() => {
                (Progress::Incomplete, *length)
            }
            Framing::Length(length) => {
                body = self.buffer.drain(..*length).collect();
                (Progress::Complete(None), 0)
            }
            Framing::Chunked(chunks) => {
                let progress = chunks.decode(&mut self.buffer, &mut body)?;
                (progress, if request.streams.is_some() { 0 } else { chunks.missing() })
            }
        };
        if body.len().saturating_add(missing) > MAX_PAYLOAD_BYTES {
            arrivals.push(Arrival::Request(request));
            return None;
        }
        if let Some(content_type) = request.streams.clone().filter(|_| !body.is_empty()) {
            let bytes = std::mem::take(&mut body);
            arrivals.push(Arrival::Part { path: request.path.clone(), content_type, bytes });
        }
        request.body = Some(body);
        let Progress::Complete(late_error) = progress else {
            self.unfinished = Some((request, framing));
            return Some(false);
        };
        arrivals.push(Arrival::Request(Request { late_error, ..request }));
        Some(true)
    }
}

fn find<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    str::from_utf8(found.value).ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn bodies(wire: &[u8]) -> Vec<Option<Vec<u8>>> {
        let (mut client, server) = UnixStream::pair().unwrap();
        let mut connection = Connection::new(OwnedFd::from(server).into());
        let mut requests = Vec::new();
        for byte in wire {
            client.write_all(&[*byte]).unwrap();
            if connection.read(&mut requests).is_none() {
                break;
            }
        }
        let body = |arrival| match arrival {
            Arrival::Request(request) => request.body,
            Arrival::Part { bytes, .. } => Some(bytes),
        };
        requests.into_iter().map(body).collect()
    }

    #[test]
    fn sized_and_chunked_bodies_arrive_a_byte_at_a_time() {
        let wire = b"POST /a HTTP/1.1\r\ncontent-length: 2\r\nCause: \x7f\r\n\r\nhi\
            POST /b HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n2\r\nyz\r\n0\r\nT: v\r\n\r\n\
            GET /c HTTP/1.1\r\n\r\n";
        assert_eq!(bodies(wire), [Some(b"hi".to_vec()), Some(b"xyz".to_vec()), Some(vec![])]);
    }

    #[test]
    fn a_streamed_body_is_passed_on_before_its_chunk_is_whole() {
        let wire = b"POST /a HTTP/1.1\r\nLambda-Runtime-Function-Response-Mode: streaming\r\n\
            Transfer-Encoding: chunked\r\n\r\nffffff\r\nxy";
        assert_eq!(bodies(wire), [Some(b"x".to_vec()), Some(b"y".to_vec())]);
    }

    #[test]
    fn an_answer_counts_as_lost_only_if_its_client_left_it_unread() {
        for is_read in [false, true] {
            let (mut client, server) = UnixStream::pair().unwrap();
            let mut connection = Connection::new(OwnedFd::from(server).into());
            let delivery = Reply(connection.stream.clone()).send("200 OK", &[], b"event");
            if is_read {
                assert!(io::Read::read(&mut client, &mut [0; 512]).unwrap() < 512);
            }
            drop(client);
            assert!(connection.read(&mut Vec::new()).is_none());
            assert_eq!(delivery.has_failed(), !is_read);
        }
    }

    #[test]
    fn an_oversized_body_is_refused_before_it_arrives() {
        assert_eq!(bodies(b"POST /a HTTP/1.1\r\nContent-Length: 9999999\r\n\r\n"), [None]);
        assert_eq!(
            bodies(b"POST /a HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nffffff\r\n"),
            [None]
        );
    }
}
