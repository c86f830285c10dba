//! The host's side of the conversation with a guest agent. Nothing that a guest sends is trusted.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use quickthaw_protocol::{Freshness, MAX_PAYLOAD_BYTES, SHUTDOWN_TIME, ToGuest, ToHost, VERSION};
use quickthaw_store::{Config, Manifest};
use quickthaw_sys::{Observer, join_scoped, quote, random, unix_time};
use quickthaw_vm::process::Process;
use rustix::event::{Timespec, poll};
use rustix::io::Errno;

use crate::channel::Channel;
use crate::environment;
use crate::exchange::{UNAVAILABLE, exchange};
use crate::output::Log;
use crate::relay::Relay;
use crate::request::{Event, FunctionError, Request};

/// How long a guest may take to boot, or to answer on its stream after a restore.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(120);

/// Between two tries of a server that answers 503.
pub(crate) const READINESS_PAUSE: Duration = Duration::from_millis(20);

/// Stands in for a rehearsal, where the agent knows none.
const WAKING_TIME: Duration = Duration::from_millis(250);

/// How long an agent may take to kill a server, and to write its volume out.
const CLOSING_TIME: Duration = Duration::from_secs(60);

const SETTLING_CHECK: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// `console` is the last that the VMM and the guest's kernel have printed.
#[derive(Debug, thiserror::Error)]
pub enum GuestError {
    #[error("the guest did not boot within {timeout:?}{}", quote(.console))]
    NoBoot { timeout: Duration, console: String },
    #[error("the VM ended unexpectedly{}", quote(.console))]
    Ended { console: String },
    /// The function has not seen the event, so another guest may take it.
    #[error("the guest failed while it was idle: {0}")]
    FailedIdle(FunctionError),
    #[error("the guest broke the protocol")]
    Protocol(#[source] io::Error),
    #[error("cannot connect to the guest")]
    Unreachable(#[source] io::Error),
}

impl GuestError {
    pub(crate) fn with_console_of(mut self, vmm: &Process) -> Self {
        if let Self::NoBoot { console, .. } | Self::Ended { console } = &mut self {
            *console = vmm.last_output();
        }
        self
    }
}

/// What the guest was asked for, or the function's own failure.
pub(crate) type Reply<T> = Result<Result<T, FunctionError>, GuestError>;

#[derive(Debug)]
pub(crate) struct Agent {
    pub channel: Channel,
    /// The runtime has answered an event since it was started or restored.
    is_warm: bool,
    /// That of the last event.
    deadline: Instant,
    extensions: Extensions,
    findings: Findings,
}

/// What the guest says of its processes before a snapshot.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// The programs whose random generators every clone would share.
    pub unseeded: Vec<String>,
    pub files_in_use: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Extensions {
    None,
    /// On an event that has been answered.
    Working,
    Waiting,
}

/// As on Lambda with SnapStart, start-up may take 130 s, or the function's timeout if that is longer.
pub(crate) fn init_timeout(config: &Config) -> Duration {
    config.timeout().max(Duration::from_secs(130))
}

fn freshness() -> Freshness {
    Freshness { unix_time: unix_time(), seed: random() }
}

fn out_of_turn() -> GuestError {
    GuestError::Protocol(io::Error::other("a message came out of turn"))
}

/// Gives back a message that reports no failure.
fn failure_in(message: ToHost) -> Result<FunctionError, ToHost> {
    match message {
        ToHost::Failed { fatal, document } => Ok(FunctionError { document, fatal }),
        ToHost::Crashed { error_type, message } | ToHost::CrashedIdle { error_type, message } => {
            Ok(FunctionError::fatal(error_type, message))
        }
        other => Err(other),
    }
}

impl Agent {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Ok(Self {
            channel: Channel::new(stream)?,
            is_warm: false,
            deadline: Instant::now(),
            extensions: Extensions::None,
            findings: Findings::default(),
        })
    }

    /// For a guest that was stopped for a snapshot. It wakes together with the next request.
    pub fn resuming(stream: UnixStream) -> io::Result<Self> {
        let mut agent = Self::new(stream)?;
        agent.resume()?;
        Ok(agent)
    }

    /// Call it before [`Self::resume`].
    pub fn age(&mut self, extra: Duration) -> io::Result<()> {
        self.channel.queue(&ToGuest::Age(extra))
    }

    pub fn resume(&mut self) -> io::Result<()> {
        self.channel.queue(&ToGuest::Resume(freshness()))
    }

    pub fn await_boot(&mut self, timeout: Duration) -> Result<(), GuestError> {
        let greeting = self.wait(timeout, &mut Log::to(&()), |message| {
            matches!(message, ToHost::Hello { version: 1..=VERSION }).then_some(())
        });
        greeting?.map_err(|_| GuestError::NoBoot { timeout, console: String::new() })
    }

    /// Returns whether the runtime takes events before the snapshot.
    pub fn start(
        &mut self,
        manifest: &Manifest,
        will_snapshot: bool,
        observer: &dyn Observer,
    ) -> Reply<bool> {
        let runtime = environment::runtime(manifest, will_snapshot);
        if let Some(writable) = &manifest.entry.writable {
            self.queue(&ToGuest::Confine(writable.clone()))?;
        }
        self.queue(&match manifest.config.port {
            Some(port) => ToGuest::Serve(freshness(), runtime, port.get()),
            None => ToGuest::Start(freshness(), runtime),
        })?;
        let timeout = init_timeout(&manifest.config);
        self.wait(timeout, &mut Log::to(observer), |message| match message {
            ToHost::Ready { takes_events } => Some(takes_events),
            _ => None,
        })
    }

    /// For a function that [starts after each restore](Manifest::starts_after_restore). To the
    /// function it looks like a deploy whose snapshot is restored at once.
    pub fn start_in_clone(&mut self, manifest: &Manifest, observer: &dyn Observer) -> Reply<()> {
        let ready_by = Instant::now() + init_timeout(&manifest.config);
        if let Err(failure) = self.start(manifest, true, observer)? {
            return Ok(Err(failure));
        }
        let sample = manifest.readiness_request.as_ref();
        let sample = sample.and_then(|text| Event::read("a sample", text.as_bytes()).ok());
        let probe = Request::sample_or_rehearsal(sample.as_ref());
        let mut is_ready = !manifest.config.is_server();
        while !is_ready {
            let left = ready_by.saturating_duration_since(Instant::now());
            match self.invoke_server(&probe, left, observer)? {
                Err(error) if error.is(UNAVAILABLE) => std::thread::sleep(READINESS_PAUSE),
                Err(error) if error.fatal => return Ok(Err(error)),
                _ => is_ready = true,
            }
        }
        self.queue(&ToGuest::SkipSnapshot).map(Ok)
    }

    /// It goes out with the next message.
    pub fn preload(&mut self, files: Vec<String>) -> Result<(), GuestError> {
        self.queue(&ToGuest::Preload(files))
    }

    pub fn prepare_snapshot(
        &mut self,
        timeout: Duration,
        observer: &dyn Observer,
    ) -> Reply<Findings> {
        self.queue(&ToGuest::PrepareSnapshot)?;
        let is_ready = |message| (message == ToHost::SnapshotReady).then_some(());
        let reply = self.wait(timeout, &mut Log::to(observer), is_ready)?;
        Ok(reply.map(|()| std::mem::take(&mut self.findings)))
    }

    pub fn invoke(
        &mut self,
        manifest: &Manifest,
        request: &Request,
        timeout: Duration,
        observer: &dyn Observer,
    ) -> Reply<Vec<u8>> {
        if manifest.config.is_server() {
            return self.invoke_server(request, timeout, observer);
        }
        let mut log = Log::to(observer);
        if self.is_warm {
            self.check_idle(Instant::now(), &mut log)?;
        }
        let invocation = request.for_guest(&manifest.name, timeout);
        match request.is_rehearsal {
            true if manifest.has_first_agent() => {
                self.check_idle(Instant::now() + WAKING_TIME, &mut log)?;
                return Ok(Ok(Vec::new()));
            }
            true => self.queue(&ToGuest::Rehearse(invocation))?,
            false => self.queue(&ToGuest::Invoke(invocation))?,
        }
        self.deadline = Instant::now() + timeout;
        let reply = self.await_result(request, timeout, &mut log);
        self.is_warm = true;
        reply
    }

    /// The parts of a streamed result are collected, unless the request has a sink for them.
    fn await_result(
        &mut self,
        request: &Request,
        timeout: Duration,
        log: &mut Log<'_>,
    ) -> Reply<Vec<u8>> {
        let mut result = Vec::new();
        loop {
            let (bytes, is_last) = match (self.receive(self.deadline, log)?, &request.sink) {
                (Some(ToHost::Part { .. }), _) if Instant::now() >= self.deadline => {
                    return Ok(Err(FunctionError::timeout(timeout, "")));
                }
                (Some(ToHost::Part { content_type, bytes }), Some(sink)) => {
                    sink.take(&content_type, bytes, self.deadline);
                    continue;
                }
                (Some(ToHost::Part { bytes, .. }), None) => (bytes, false),
                (Some(ToHost::Response(bytes)), _) => (bytes, true),
                (other, _) => return self.interpret(other, timeout, log, |_| None),
            };
            result.extend(bytes);
            if result.len() > MAX_PAYLOAD_BYTES {
                return Ok(Err(FunctionError::too_large()));
            } else if is_last {
                return Ok(Ok(result));
            }
        }
    }

    fn invoke_server(
        &mut self,
        request: &Request,
        timeout: Duration,
        observer: &dyn Observer,
    ) -> Reply<Vec<u8>> {
        let (dialer, relay) = Relay::new().map_err(GuestError::Unreachable)?;
        std::thread::scope(|scope| {
            let relaying = scope.spawn(|| relay.run(&mut self.channel, observer));
            let answer = exchange(&dialer, request, timeout);
            drop(dialer);
            join_scoped(relaying);
            Ok(answer)
        })
    }

    /// Whether extensions have been told of an event, so that they should hear of the guest's end.
    pub fn has_extensions(&self) -> bool {
        self.extensions != Extensions::None
    }

    /// Whether no extension is at work. It does not block. They have until the last event's deadline.
    pub fn has_settled(&mut self, observer: &dyn Observer) -> Result<bool, GuestError> {
        if self.extensions == Extensions::Working {
            self.check_idle(Instant::now(), &mut Log::to(observer))?;
        }
        match self.extensions {
            Extensions::Working if Instant::now() >= self.deadline => {
                let message = "an extension was still at work when the time was up";
                Err(GuestError::FailedIdle(FunctionError::fatal(FunctionError::TIMEOUT, message)))
            }
            extensions => Ok(extensions != Extensions::Working),
        }
    }

    /// Lets the extensions finish their work, and gives them their last event.
    pub fn shut_down(&mut self, observer: &dyn Observer) -> Result<(), GuestError> {
        while !self.has_settled(observer)? {
            _ = poll(&mut [self.channel.to_poll()], Some(&SETTLING_CHECK));
        }
        self.queue(&ToGuest::Shutdown)?;
        let is_done = |message| (message == ToHost::ShutDown).then_some(());
        self.wait(SHUTDOWN_TIME, &mut Log::to(observer), is_done).map(drop)
    }

    /// Has the server get `SIGTERM`, and waits for its end or for its time to be up.
    pub fn stop_server(
        &mut self,
        manifest: &Manifest,
        observer: &dyn Observer,
    ) -> Result<(), GuestError> {
        let time = manifest.config.stop_time();
        let (message, wait) = match manifest.entry.writable {
            Some(_) if manifest.has_volume() => (ToGuest::Stop(time), time + CLOSING_TIME),
            Some(_) => (ToGuest::Stop(time), time + SHUTDOWN_TIME),
            // An earlier agent signals only the main process, and leaves the rest to us.
            None => (ToGuest::Shutdown, time),
        };
        self.queue(&message)?;
        let deadline = Instant::now() + wait;
        let mut log = Log::to(observer);
        // A crash that is reported now changes nothing.
        while self.receive(deadline, &mut log)?.is_some_and(|it| it != ToHost::ShutDown)
            && Instant::now() < deadline
        {}
        Ok(())
    }

    /// Reads what the guest has sent since its last answer. Only output and notices are no bad sign.
    fn check_idle(&mut self, until: Instant, log: &mut Log<'_>) -> Result<(), GuestError> {
        let failure = match self.receive(until, log) {
            Ok(None) => return Ok(()),
            Ok(Some(message)) => match failure_in(message) {
                Ok(failure) => failure,
                Err(_) => FunctionError::sandbox(&out_of_turn()),
            },
            Err(error) => FunctionError::sandbox(&error),
        };
        Err(GuestError::FailedIdle(failure))
    }

    fn queue(&mut self, message: &ToGuest) -> Result<(), GuestError> {
        self.channel.queue(message).map_err(GuestError::Protocol)
    }

    /// Sends what is queued, and waits for a message that `expected` takes.
    fn wait<T>(
        &mut self,
        timeout: Duration,
        log: &mut Log<'_>,
        expected: impl FnOnce(ToHost) -> Option<T>,
    ) -> Reply<T> {
        let message = self.receive(Instant::now() + timeout, log)?;
        self.interpret(message, timeout, log, expected)
    }

    fn interpret<T>(
        &self,
        message: Option<ToHost>,
        timeout: Duration,
        log: &Log<'_>,
        expected: impl FnOnce(ToHost) -> Option<T>,
    ) -> Reply<T> {
        let Some(message) = message else {
            let flood = if log.is_cut_off() { ", while flooding its log" } else { "" };
            return Ok(Err(FunctionError::timeout(timeout, flood)));
        };
        let was_idle = self.is_warm && matches!(message, ToHost::CrashedIdle { .. });
        match failure_in(message) {
            Ok(failure) if was_idle => Err(GuestError::FailedIdle(failure)),
            Ok(failure) => Ok(Err(failure)),
            Err(message) => expected(message).map(Ok).ok_or_else(out_of_turn),
        }
    }

    /// The next message that is neither output nor a notice. `None` once the deadline has passed.
    fn receive(
        &mut self,
        deadline: Instant,
        log: &mut Log<'_>,
    ) -> Result<Option<ToHost>, GuestError> {
        let mut is_overdue = false;
        loop {
            match self.channel.take().map_err(GuestError::Protocol)? {
                Some(ToHost::Log(text)) => log.pass_on(&text),
                // It was on its way when its tunnel was closed.
                Some(ToHost::Tunnel(..)) => log.pass_on(b""),
                Some(
                    notice @ (ToHost::Lingering
                    | ToHost::Settled
                    | ToHost::Unseeded(_)
                    | ToHost::FilesInUse(_)),
                ) => {
                    log.pass_on(b"");
                    match notice {
                        ToHost::Unseeded(programs) => self.findings.unseeded = programs,
                        ToHost::FilesInUse(files) => self.findings.files_in_use = files,
                        ToHost::Lingering => self.extensions = Extensions::Working,
                        _ => self.extensions = Extensions::Waiting,
                    }
                }
                Some(message) => return Ok(Some(message)),
                None if is_overdue => return Ok(None),
                None => {
                    // What has arrived is still read, in case it was this process that was slow.
                    let is_late = Instant::now() >= deadline;
                    let has_read = self.transfer(deadline).map_err(|error| {
                        tracing::debug!(%error, "the stream to the guest has ended");
                        GuestError::Ended { console: String::new() }
                    })?;
                    is_overdue = is_late && (!has_read || log.is_cut_off());
                }
            }
        }
    }

    /// Reads and writes at once, because a guest may be sending logs while a large event goes in.
    /// Returns whether anything was read.
    fn transfer(&mut self, deadline: Instant) -> io::Result<bool> {
        self.channel.flush()?;
        let left = deadline.saturating_duration_since(Instant::now());
        match poll(&mut [self.channel.to_poll()], Some(&left.try_into().map_err(io::Error::other)?))
        {
            Ok(_) | Err(Errno::INTR) => self.channel.fill(),
            Err(error) => Err(error.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use quickthaw_protocol::encode;

    use super::*;
    use crate::request::Event;

    fn crashed() -> ToHost {
        ToHost::Crashed { error_type: "Runtime.ExitError".into(), message: "exited".into() }
    }

    fn crashed_idle() -> ToHost {
        ToHost::CrashedIdle { error_type: "Runtime.ExitError".into(), message: "exited".into() }
    }

    /// Invokes once, while the other end answers the event with `reply`.
    fn invoke(agent: &mut Agent, mut guest: &UnixStream, reply: &ToHost) -> Reply<Vec<u8>> {
        std::thread::scope(|scope| {
            scope.spawn(move || {
                if guest.read(&mut [0; 4096]).unwrap() > 0 {
                    guest.write_all(&encode(reply).unwrap()).unwrap();
                }
            });
            let manifest =
                serde_json::from_slice(&quickthaw_formats::bytes("v1/manifest")).unwrap();
            let request = Request::new(Event::default());
            let reply = agent.invoke(&manifest, &request, Duration::from_secs(60), &());
            if reply.is_err() {
                guest.shutdown(std::net::Shutdown::Both).unwrap();
            }
            reply
        })
    }

    fn connected(is_warm: bool) -> (Agent, UnixStream) {
        let (host, guest) = UnixStream::pair().unwrap();
        let mut agent = Agent::new(host).unwrap();
        if is_warm {
            invoke(&mut agent, &guest, &ToHost::Response(vec![])).unwrap().unwrap();
        }
        (agent, guest)
    }

    #[test]
    fn what_went_wrong_before_an_event_is_not_its_failure() {
        let fatal = ToHost::Failed { fatal: true, document: b"{}".to_vec() };
        for stale in [crashed(), crashed_idle(), fatal, ToHost::Response(b"stale".to_vec())] {
            let (mut agent, mut guest) = connected(true);
            guest.write_all(&encode(&ToHost::Log(vec![b'x'; 50_000])).unwrap()).unwrap();
            guest.write_all(&encode(&stale).unwrap()).unwrap();
            let reply = invoke(&mut agent, &guest, &ToHost::Response(vec![]));
            assert!(matches!(reply, Err(GuestError::FailedIdle(_))), "{stale:?} gave {reply:?}");
        }
    }

    #[test]
    fn a_crash_that_crosses_the_event_is_not_its_failure() {
        let (mut agent, guest) = connected(true);
        assert!(matches!(
            invoke(&mut agent, &guest, &crashed_idle()),
            Err(GuestError::FailedIdle(_))
        ));
    }

    #[test]
    fn a_crash_on_the_event_or_before_the_first_one_is_the_functions() {
        for (is_warm, crash) in [(true, crashed()), (false, crashed_idle())] {
            let (mut agent, guest) = connected(is_warm);
            assert!(invoke(&mut agent, &guest, &crash).unwrap().unwrap_err().fatal);
        }
    }
}
