//! The AWS Lambda Telemetry API, and the Logs API before it: the guest's output and the platform's
//! records, for the extensions that subscribe.
//!
//! A batch goes out after the start-up, after each answer, and when the extensions are done with it.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, SystemTime};

use quickthaw_protocol::MAX_EXTENSIONS;
use serde_json::{Value, json};

/// Output beyond this, between two batches, is dropped.
const MAX_OUTPUT_BYTES: usize = 1 << 20;

/// A line that has grown this long without an end becomes a record by itself.
const MAX_LINE_BYTES: usize = 256 << 10;

const SEND_TIMEOUT: Duration = Duration::from_secs(10);

/// Whose output it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Function,
    Extension,
}

#[derive(Default)]
pub struct Telemetry {
    subscribers: Vec<Subscriber>,
    /// Until then, output is kept for those that may yet subscribe.
    is_closed: bool,
    records: Vec<Value>,
    output_bytes: usize,
    /// For each [`Source`], the output that waits for the end of its line.
    partial: [Vec<u8>; 2],
    memory_mib: u64,
}

struct Subscriber {
    types: Vec<Value>,
    port: u16,
    /// `None` for plain TCP, which takes a record on each line.
    path: Option<String>,
}

impl Telemetry {
    pub fn new(memory_mib: &str) -> Self {
        Self { memory_mib: memory_mib.parse().unwrap_or(0), ..Self::default() }
    }

    /// `None` if the request is not valid. The destination is always in this guest.
    pub fn subscribe(&mut self, request: &Value) -> Option<()> {
        let destination = &request["destination"];
        let (port, path) = match destination["URI"].as_str() {
            Some(uri) => {
                let address = uri.strip_prefix("http://")?;
                let (host, path) = address.split_once('/').unwrap_or((address, ""));
                (host.rsplit_once(':')?.1.parse().ok()?, Some(format!("/{path}")))
            }
            None => (destination["port"].as_u64()?.try_into().ok()?, None),
        };
        let types = request["types"].as_array()?.clone();
        self.subscribers.retain(|earlier| (earlier.port, &earlier.path) != (port, &path));
        (self.subscribers.len() < MAX_EXTENSIONS)
            .then(|| self.subscribers.push(Subscriber { types, port, path }))
    }

    pub fn close_subscriptions(&mut self) {
        self.is_closed = true;
        self.send();
    }

    pub fn add_output(&mut self, source: Source, text: &[u8]) {
        if self.is_closed && self.subscribers.is_empty() || self.output_bytes > MAX_OUTPUT_BYTES {
            return;
        }
        self.output_bytes += text.len();
        for piece in text.split_inclusive(|&byte| byte == b'\n') {
            let line = &mut self.partial[source as usize];
            line.extend(piece);
            if piece.ends_with(b"\n") || line.len() >= MAX_LINE_BYTES {
                self.end_line(source);
            }
        }
    }

    fn end_line(&mut self, source: Source) {
        let line = std::mem::take(&mut self.partial[source as usize]);
        if !line.is_empty() {
            let kind = if source == Source::Function { "function" } else { "extension" };
            self.add(kind, String::from_utf8_lossy(&line).into());
        }
    }

    pub fn add_start(&mut self, request_id: &str, version: &Value) {
        self.add("platform.start", json!({ "requestId": request_id, "version": version }));
    }

    pub fn send_runtime_done(&mut self, request_id: &str, status: &str, took: Duration) {
        self.end_line(Source::Function);
        let metrics = json!({ "durationMs": took.as_secs_f64() * 1e3 });
        let record = json!({ "requestId": request_id, "status": status, "metrics": metrics });
        self.add("platform.runtimeDone", record);
        self.send();
    }

    pub fn send_report(&mut self, request_id: &str, status: &str, took: Duration) {
        let memory = rustix::system::sysinfo();
        let metrics = json!({
            "durationMs": took.as_secs_f64() * 1e3,
            "billedDurationMs": took.as_millis() + 1,
            "memorySizeMB": self.memory_mib,
            "maxMemoryUsedMB": (memory.totalram - memory.freeram) >> 20,
        });
        let record = json!({ "requestId": request_id, "status": status, "metrics": metrics });
        self.add("platform.report", record);
        self.send();
    }

    fn add(&mut self, kind: &str, record: Value) {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        self.records.push(json!({ "time": time, "type": kind, "record": record }));
    }

    fn send(&mut self) {
        self.output_bytes = 0;
        let records = std::mem::take(&mut self.records);
        for subscriber in &self.subscribers {
            if let Err(error) = subscriber.send(&records) {
                eprintln!("quickthaw-guest: an extension takes no telemetry: {error}");
            }
        }
    }
}

impl Subscriber {
    /// Returns once the extension has begun to answer.
    fn send(&self, records: &[Value]) -> io::Result<()> {
        let is_wanted = |record: &&Value| {
            let family = record["type"].as_str().and_then(|kind| kind.split('.').next());
            self.types.iter().any(|wanted| wanted.as_str() == family)
        };
        let wanted: Vec<_> = records.iter().filter(is_wanted).map(Value::to_string).collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_read_timeout(Some(SEND_TIMEOUT))?;
        stream.set_write_timeout(Some(SEND_TIMEOUT))?;
        let Some(path) = &self.path else {
            return stream.write_all((wanted.join("\n") + "\n").as_bytes());
        };
        let body = format!("[{}]", wanted.join(","));
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: sandbox.localdomain:{}\r\nConnection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            self.port,
            body.len()
        );
        stream.write_all(request.as_bytes())?;
        stream.read(&mut [0; 4096]).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_without_an_end_does_not_grow_across_batches() {
        let mut telemetry = Telemetry::default();
        for _ in 0..10 {
            telemetry.add_output(Source::Extension, &[b'.'; 100_000]);
            telemetry.send();
        }
        assert!(telemetry.partial.iter().all(|line| line.len() < MAX_LINE_BYTES));
    }
}
