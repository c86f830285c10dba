//! Firecracker's control protocol: HTTP over a Unix socket.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quickthaw_protocol::read_once;
use rustix::event::{PollFd, PollFlags, poll};
use serde_json::Value;

use crate::process::COMMAND_TIMEOUT;

const MAX_RESPONSE_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub struct Api(UnixStream);

impl Api {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let api = Self(stream);
        api.set_timeout(COMMAND_TIMEOUT)?;
        Ok(api)
    }

    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.0.set_read_timeout(Some(timeout))
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> io::Result<()> {
        self.send(method, path, body)?;
        self.receive()
    }

    /// Drops the answer.
    pub fn get(&self, path: &str) -> io::Result<()> {
        self.get_body(path).map(drop)
    }

    pub fn get_json(&self, path: &str) -> io::Result<Value> {
        Ok(serde_json::from_slice(&self.get_body(path)?)?)
    }

    fn get_body(&self, path: &str) -> io::Result<Vec<u8>> {
        (&self.0).write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes())?;
        self.receive_body()
    }

    pub fn send(&self, method: &str, path: &str, body: &Value) -> io::Result<()> {
        let body = body.to_string();
        let request =
            format!("{method} {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        (&self.0).write_all(request.as_bytes())
    }

    /// Waits until `other` can be read. Fails if the pending request is answered first.
    pub fn wait_unless_answered(&self, other: impl AsFd) -> io::Result<()> {
        let mut polled = [PollFd::new(&other, PollFlags::IN), PollFd::new(&self.0, PollFlags::IN)];
        let timeout = COMMAND_TIMEOUT.try_into().map_err(io::Error::other)?;
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&timeout)))?;
        if polled[0].revents().is_empty() {
            self.receive()?;
            return Err(io::Error::other("it answered without connecting to the fault handler"));
        }
        Ok(())
    }

    pub fn receive(&self) -> io::Result<()> {
        self.receive_body().map(drop)
    }

    fn receive_body(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < MAX_RESPONSE_BYTES && read_once(&self.0, &mut bytes, 0)? {
            let mut headers = [httparse::EMPTY_HEADER; 16];
            let mut head = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(start) = head.parse(&bytes).map_err(io::Error::other)?
            else {
                continue;
            };
            let length =
                head.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
            let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
            let Some(body) = bytes[start..].get(..length.unwrap_or(0)) else { continue };
            if head.code.is_some_and(|code| code < 300) {
                return Ok(body.to_vec());
            }
            let fault: Value = serde_json::from_slice(body)?;
            return Err(io::Error::other(
                fault["fault_message"].as_str().unwrap_or("no reason given").to_owned(),
            ));
        }
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended"))
    }
}
