//! QEMU's control protocol: lines of JSON.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use crate::process::COMMAND_TIMEOUT;

const MAX_LINE_BYTES: u64 = 1 << 20;

/// Commands are written without waiting, so that several share one round trip.
#[derive(Debug)]
pub struct Qmp {
    stream: BufReader<UnixStream>,
    unanswered: usize,
    /// Events that nobody has waited for yet. A migration's is named by its status.
    events: Vec<String>,
}

impl Qmp {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let mut qmp = Self { stream: BufReader::new(stream), unanswered: 0, events: Vec::new() };
        qmp.set_timeout(COMMAND_TIMEOUT)?;
        qmp.send("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.get_ref().set_read_timeout(Some(timeout))
    }

    pub fn send(&mut self, command: &str, arguments: Value) -> io::Result<()> {
        self.unanswered += 1;
        let line = json!({ "execute": command, "arguments": arguments }).to_string() + "\n";
        self.stream.get_ref().write_all(line.as_bytes())
    }

    /// Gives QEMU a descriptor under `name`.
    pub fn send_descriptor(&mut self, name: &str, fd: BorrowedFd<'_>) -> io::Result<()> {
        // The descriptor travels with a blank in front of its command.
        crate::socket::send_with_descriptor(self.stream.get_ref(), b" ", fd)?;
        self.send("getfd", json!({ "fdname": name }))
    }

    pub fn wait_for_answers(&mut self) -> io::Result<()> {
        while self.unanswered > 0 {
            self.read_message()?;
        }
        Ok(())
    }

    pub fn wait_for(&mut self, event: &str) -> io::Result<()> {
        self.wait_for_any(&[event]).map(drop)
    }

    /// Returns the one that came first.
    pub fn wait_for_any(&mut self, events: &[&str]) -> io::Result<String> {
        loop {
            for seen in self.events.drain(..) {
                if events.contains(&seen.as_str()) {
                    return Ok(seen);
                } else if seen == "failed" {
                    return Err(io::Error::other("the VM's state could not be transferred"));
                }
            }
            self.read_message()?;
        }
    }

    pub fn forget_events(&mut self) {
        self.events.clear();
    }

    /// Such as `running` or `postmigrate`.
    pub fn run_state(&mut self) -> io::Result<String> {
        self.wait_for_answers()?;
        self.send("query-status", json!({}))?;
        loop {
            if let Some(state) = self.read_message()?["return"]["status"].as_str() {
                return Ok(state.to_owned());
            }
        }
    }

    fn read_message(&mut self) -> io::Result<Value> {
        let mut line = String::new();
        if self.stream.by_ref().take(MAX_LINE_BYTES).read_line(&mut line)? == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended"));
        }
        let message: Value = serde_json::from_str(&line)?;
        if message.get("return").or(message.get("error")).is_some() {
            self.unanswered = self.unanswered.saturating_sub(1);
        }
        if let Some(error) = message["error"]["desc"].as_str() {
            return Err(io::Error::other(error.to_owned()));
        }
        let event = message["data"]["status"].as_str().or(message["event"].as_str());
        self.events.extend(event.map(str::to_owned));
        Ok(message)
    }
}
