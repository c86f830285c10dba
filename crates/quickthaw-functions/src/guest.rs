//! The host's side of the conversation with a guest agent. Nothing that a guest sends is trusted.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use quickthaw_protocol::{
    Decoder, Freshness, Invocation, Runtime, ToGuest, ToHost, VERSION, encode,
};
use quickthaw_sys::{quote, random, random_hex, unix_time};
use quickthaw_vm::process::Process;
use rustix::event::{PollFd, PollFlags, poll};

use crate::input::Event;
use crate::{Error, FunctionError, MAX_PAYLOAD_BYTES, Name, Observer, Result};

/// Output beyond this, in one invocation, is dropped.
const MAX_LOG_BYTES: usize = 1 << 20;

/// The function's result, or its own failure.
pub type Answer = std::result::Result<Vec<u8>, FunctionError>;

#[derive(Clone, Debug)]
pub struct Request {
    /// A UUID.
    pub id: String,
    pub event: Event,
    /// A JSON object on one line.
    pub client_context: Option<String>,
}

impl Request {
    pub fn new(event: Event) -> Self {
        let hex = random_hex::<16>();
        let id = format!(
            "{}-{}-4{}-8{}-{}",
            &hex[..8],
            &hex[8..12],
            &hex[13..16],
            &hex[17..20],
            &hex[20..]
        );
        Self { id, event, client_context: None }
    }
}

fn freshness() -> Freshness {
    Freshness { unix_time: unix_time(), seed: random() }
}

#[derive(Debug)]
pub(crate) struct Guest {
    stream: UnixStream,
    decoder: Decoder,
    unsent: Vec<u8>,
}

/// What one exchange needs besides the stream.
#[derive(Clone, Copy)]
pub(crate) struct Exchange<'a> {
    pub process: &'a Process,
    pub timeout: Duration,
    pub observer: &'a dyn Observer,
}

type Reply<T> = Result<std::result::Result<T, FunctionError>>;

impl Guest {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, decoder: Decoder::default(), unsent: Vec::new() })
    }

    pub fn await_boot(&mut self, exchange: Exchange<'_>) -> Result<()> {
        let greeting = self.wait(exchange, |message| {
            matches!(message, ToHost::Hello { version: VERSION }).then_some(())
        });
        greeting?.map_err(|_| {
            let output = quote(&exchange.process.last_output());
            Error::Guest(format!("the guest did not boot within {:?}{output}", exchange.timeout))
        })
    }

    /// Returns whether the runtime takes events before the snapshot.
    pub fn start(&mut self, runtime: Runtime, exchange: Exchange<'_>) -> Reply<bool> {
        self.queue(&ToGuest::Start(freshness(), runtime))?;
        self.wait(exchange, |message| match message {
            ToHost::Ready { takes_events } => Some(takes_events),
            _ => None,
        })
    }

    pub fn prepare_snapshot(&mut self, exchange: Exchange<'_>) -> Reply<()> {
        self.queue(&ToGuest::PrepareSnapshot)?;
        self.wait(exchange, |message| (message == ToHost::SnapshotReady).then_some(()))
    }

    /// Goes out together with the next request.
    pub fn resume(&mut self) -> Result<()> {
        self.queue(&ToGuest::Resume(freshness()))
    }

    pub fn invoke(
        &mut self,
        name: &Name,
        request: &Request,
        exchange: Exchange<'_>,
    ) -> Result<Answer> {
        let deadline = (unix_time() + exchange.timeout).as_millis().to_string();
        let mut headers = vec![
            ("Lambda-Runtime-Deadline-Ms".to_owned(), deadline),
            ("Lambda-Runtime-Invoked-Function-Arn".to_owned(), name.arn()),
        ];
        let context =
            request.client_context.iter().filter(|context| !context.contains(char::is_control));
        headers.extend(
            context.map(|context| ("Lambda-Runtime-Client-Context".to_owned(), context.clone())),
        );
        let (request_id, event) = (request.id.clone(), request.event.bytes().to_vec());
        self.queue(&ToGuest::Invoke(Invocation { request_id, headers, event }))?;
        self.wait(exchange, |message| match message {
            ToHost::Response(result) if result.len() <= MAX_PAYLOAD_BYTES => Some(result),
            _ => None,
        })
    }

    fn queue(&mut self, message: &ToGuest) -> Result<()> {
        let frame = encode(message)?;
        if self.unsent.is_empty() {
            self.unsent = frame
        } else {
            self.unsent.extend(frame)
        }
        Ok(())
    }

    /// Sends what is queued, and passes logs on, until a message arrives that `expected` takes.
    fn wait<T>(
        &mut self,
        exchange: Exchange<'_>,
        expected: impl FnOnce(ToHost) -> Option<T>,
    ) -> Reply<T> {
        let deadline = Instant::now() + exchange.timeout;
        let broke = |how: &dyn std::fmt::Display| {
            Error::Guest(format!("the guest broke the protocol: {how}"))
        };
        let (mut logged, mut overdue) = (0, false);
        loop {
            match self.decoder.take().map_err(|error| broke(&error))? {
                Some(ToHost::Log(text)) => {
                    let room = MAX_LOG_BYTES.saturating_sub(logged);
                    if room > 0 {
                        exchange.observer.log(&text[..text.len().min(room)]);
                    }
                    if logged <= MAX_LOG_BYTES && text.len() > room {
                        exchange.observer.warn(&format!(
                            "the log is cut off at its limit of {MAX_LOG_BYTES} bytes"
                        ));
                    }
                    logged += text.len();
                }
                Some(ToHost::Failed { fatal, document }) => {
                    return Ok(Err(FunctionError { document, fatal }));
                }
                Some(ToHost::Crashed { error_type, message }) => {
                    return Ok(Err(FunctionError::fatal(error_type, message)));
                }
                Some(message) => {
                    return expected(message)
                        .map(Ok)
                        .ok_or_else(|| broke(&"a message came out of turn"));
                }
                None if overdue => {
                    let flood =
                        if logged > MAX_LOG_BYTES { ", while flooding its log" } else { "" };
                    let message =
                        format!("timed out after {} s{flood}", exchange.timeout.as_secs());
                    return Ok(Err(FunctionError::fatal("Sandbox.Timedout", message)));
                }
                None => {
                    // One more read follows the deadline, in case it was this process that was slow.
                    overdue = Instant::now() >= deadline;
                    self.transfer(deadline).map_err(|_| {
                        let output = quote(&exchange.process.last_output());
                        Error::Guest(format!("the VM ended unexpectedly{output}"))
                    })?;
                }
            }
        }
    }

    /// Reads and writes at once, because a guest may be sending logs while a large event goes in.
    fn transfer(&mut self, deadline: Instant) -> io::Result<()> {
        let tolerated = |error: io::Error| match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(()),
            _ => Err(error),
        };
        if !self.unsent.is_empty() {
            let written = self.stream.write(&self.unsent);
            written.map(|count| drop(self.unsent.drain(..count))).or_else(tolerated)?;
        }
        let wanted =
            if self.unsent.is_empty() { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
        let left = deadline
            .saturating_duration_since(Instant::now())
            .try_into()
            .map_err(io::Error::other)?;
        poll(&mut [PollFd::new(&self.stream, wanted)], Some(&left))
            .map(drop)
            .or_else(|e| tolerated(e.into()))?;
        match self.decoder.fill(&self.stream) {
            Ok(true) => Ok(()),
            Ok(false) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) => tolerated(error),
        }
    }
}
