//! As much of HTTP/1.1 as runtime clients use, without threads.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use httparse::{Header, ParserConfig, Status};
use quickthaw_protocol::{MAX_PAYLOAD_BYTES, read_once};
use rustix::net::{SocketFlags, accept_with, sockopt};

pub const ADDRESS: &str = "127.0.0.1:9001";

/// The same API without the TCP stack, which saves a restored guest some faults.
pub const SOCKET: &str = "/run/runtime-api.sock";

/// Room for the head, and for chunk framing, on top of the largest body.
const MAX_REQUEST_BYTES: usize = MAX_PAYLOAD_BYTES + (2 << 20);

pub struct Request {
    pub method: String,
    pub path: String,
    /// `None` if it is over the limit.
    pub body: Option<Vec<u8>>,
    /// The client can be told to prepare for a snapshot while it waits for an event.
    pub snapshots_on_request: bool,
    /// The identifier of the extension that calls, or its name if it has none yet.
    pub extension: String,
    /// The error document that ends a streamed response.
    pub late_error: Option<Vec<u8>>,
    pub reply: Reply,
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

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let connections = self.connections.iter().map(|connection| connection.stream.file.as_fd());
        self.listeners.iter().map(AsFd::as_fd).chain(connections)
    }

    /// `ready` tells which of [`Self::descriptors`] can be read.
    pub fn receive(&mut self, ready: &[bool]) -> Vec<Request> {
        let mut requests = Vec::new();
        let mut readable = ready[self.listeners.len()..].iter();
        self.connections.retain_mut(|connection| {
            readable.next() != Some(&true) || connection.read(&mut requests).is_some()
        });
        for (listener, _) in self.listeners.iter().zip(ready).filter(|(_, ready)| **ready) {
            let accepted = accept_with(listener, SocketFlags::CLOEXEC);
            self.connections.extend(accepted.map(|stream| Connection::new(stream.into())));
        }
        requests
    }
}

struct Connection {
    stream: Rc<Stream>,
    buffer: Vec<u8>,
    told_to_continue: bool,
}

enum Body {
    Incomplete,
    TooLarge,
    Complete { contents: Vec<u8>, encoded_length: usize, late_error: Option<Vec<u8>> },
}

impl Connection {
    fn new(file: File) -> Self {
        let stream = Rc::new(Stream { file, is_broken: Cell::new(false) });
        Self { stream, buffer: Vec::new(), told_to_continue: false }
    }

    /// Returns `None` when the connection is to be closed.
    fn read(&mut self, requests: &mut Vec<Request>) -> Option<()> {
        let read = read_once(&self.stream.file, &mut self.buffer);
        if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset) {
            self.stream.is_broken.set(true);
        }
        read.ok().filter(|&open| open)?;
        while !self.buffer.is_empty() {
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut head = httparse::Request::new(&mut headers);
            // AWS's clients put an error's message into a header, whatever characters it has.
            let mut parser = ParserConfig::default();
            parser.ignore_invalid_headers_in_requests(true);
            let Status::Complete(head_length) =
                parser.parse_request(&mut head, &self.buffer).ok()?
            else {
                return (self.buffer.len() < MAX_REQUEST_BYTES).then_some(());
            };
            let header = |name| find(head.headers, name);
            let rest = &self.buffer[head_length..];
            let body = match header("Transfer-Encoding") {
                Some(_) => chunked_body(rest)?,
                None => sized_body(rest, header("Content-Length").unwrap_or("0").parse().ok()?),
            };
            let extension = header("Lambda-Extension-Identifier");
            let extension = extension.or_else(|| header("Lambda-Extension-Name"));
            let request = |body, late_error| Request {
                method: head.method.unwrap_or_default().to_owned(),
                path: head.path.unwrap_or_default().to_owned(),
                body,
                snapshots_on_request: header("Quickthaw-Snapshot") == Some("on-request"),
                extension: extension.unwrap_or_default().to_owned(),
                late_error,
                reply: Reply(self.stream.clone()),
            };
            match body {
                Body::Incomplete => {
                    if header("Expect").is_some()
                        && !std::mem::replace(&mut self.told_to_continue, true)
                    {
                        (&self.stream.file).write_all(b"HTTP/1.1 100 Continue\r\n\r\n").ok()?;
                    }
                    break;
                }
                Body::TooLarge => {
                    requests.push(request(None, None));
                    return None;
                }
                Body::Complete { contents, encoded_length, late_error } => {
                    requests.push(request(Some(contents), late_error));
                    self.buffer.drain(..head_length + encoded_length);
                    self.told_to_continue = false;
                }
            }
        }
        Some(())
    }
}

fn find<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    str::from_utf8(found.value).ok()
}

fn sized_body(bytes: &[u8], length: usize) -> Body {
    match bytes.get(..length) {
        _ if length > MAX_PAYLOAD_BYTES => Body::TooLarge,
        Some(contents) => {
            Body::Complete { contents: contents.to_vec(), encoded_length: length, late_error: None }
        }
        None => Body::Incomplete,
    }
}

/// `None` if the framing is malformed.
fn chunked_body(bytes: &[u8]) -> Option<Body> {
    let incomplete =
        if bytes.len() > MAX_REQUEST_BYTES { Body::TooLarge } else { Body::Incomplete };
    let (mut chunks, mut total, mut at) = (Vec::new(), 0, 0);
    loop {
        let Status::Complete((skip, size)) = httparse::parse_chunk_size(&bytes[at..]).ok()? else {
            return Some(incomplete);
        };
        at += skip;
        let size = usize::try_from(size).ok()?;
        total = size.saturating_add(total);
        if total > MAX_PAYLOAD_BYTES {
            return Some(Body::TooLarge);
        }
        if size == 0 {
            let mut trailers = [httparse::EMPTY_HEADER; 8];
            return Some(match httparse::parse_headers(&bytes[at..], &mut trailers).ok()? {
                Status::Complete((length, trailers)) => Body::Complete {
                    contents: chunks.concat(),
                    encoded_length: at + length,
                    late_error: find(trailers, "Lambda-Runtime-Function-Error-Body")
                        .map(|encoded| BASE64_STANDARD.decode(encoded).unwrap_or_default()),
                },
                Status::Partial => incomplete,
            });
        }
        let Some(chunk) = bytes.get(at..at + size + 2) else { return Some(incomplete) };
        chunks.push(chunk.strip_suffix(b"\r\n")?);
        at += chunk.len();
    }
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
        requests.into_iter().map(|request| request.body).collect()
    }

    #[test]
    fn sized_and_chunked_bodies_arrive_a_byte_at_a_time() {
        let wire = b"POST /a HTTP/1.1\r\ncontent-length: 2\r\nCause: \x7f\r\n\r\nhi\
            POST /b HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n2\r\nyz\r\n0\r\nT: v\r\n\r\n\
            GET /c HTTP/1.1\r\n\r\n";
        assert_eq!(bodies(wire), [Some(b"hi".to_vec()), Some(b"xyz".to_vec()), Some(vec![])]);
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
