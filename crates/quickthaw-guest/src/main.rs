//! PID 1 of a Quickthaw guest.
//!
//! It mounts the images, starts the function's extensions and runtime, serves them Lambda's APIs, and
//! talks to the host. For an HTTP server, it forwards the host's connections instead. One thread does
//! all of it, so that a restore wakes as little as possible.
//!
//! [`Agent`] is that thread's loop. It polls the [`Host`], the HTTP [`Server`] and the children of the
//! [`Supervisor`]. A request goes to the [`RuntimeApi`] or the [`Extensions`]. If the function is a
//! server, it goes to the [`Hooks`], and a [`Forwarder`] carries the connections. What a request
//! leads to is an [`Outcome`], which the agent carries out.

mod boot;
mod chunked;
mod clock;
mod extensions;
mod fork_checks;
mod forward;
mod gather;
mod hints;
mod hooks;
mod host;
mod http;
mod process;
mod reseed;
mod runtime_api;
mod sleepers;
mod snapshot;
mod stop;
mod supervisor;
mod sys;
mod telemetry;
mod tmp;
mod volume;
mod vouch;
mod writable;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use quickthaw_protocol::{Freshness, Runtime, Segment, ToGuest, ToHost, Writable};
use rustix::event::{PollFd, PollFlags, poll};

use crate::clock::Clock;
use crate::extensions::Extensions;
use crate::forward::Forwarder;
use crate::hints::Hints;
use crate::hooks::Hooks;
use crate::host::Host;
use crate::http::{Arrival, Server};
use crate::process::Process;
use crate::reseed::Reseeding;
use crate::runtime_api::{Outcome, RuntimeApi};
use crate::sleepers::Sleepers;
use crate::stop::{Progress, Stop};
use crate::supervisor::Supervisor;
use crate::telemetry::Source;
use crate::volume::Volume;

fn main() -> ExitCode {
    if std::process::id() != 1 {
        eprintln!("quickthaw-guest: this program only runs as PID 1 of a guest");
        return ExitCode::FAILURE;
    }
    let Err(error) = boot::set_up().and_then(|()| Agent::new()?.run());
    eprintln!("quickthaw-guest: {error}");
    // Exiting would bury the message under a kernel panic.
    _ = rustix::system::reboot(rustix::system::RebootCommand::Restart);
    ExitCode::FAILURE
}

struct Agent {
    host: Host,
    server: Server,
    api: RuntimeApi,
    extensions: Extensions,
    supervisor: Supervisor,
    /// `None` unless the function is a server.
    forwarder: Option<Forwarder>,
    hooks: Hooks,
    /// `None` unless the function is a server that is confined.
    writable: Option<Writable>,
    volume: Option<Volume>,
    hints: Hints,
    stop: Option<Stop>,
    /// Starts once every extension has registered.
    unstarted: Option<Runtime>,
    has_crashed: bool,
    is_shutting_down: bool,
    /// The hooks are going round with no snapshot between them.
    skips_snapshot: bool,
    clock: Clock,
    reseeding: Reseeding,
    sleepers: Sleepers,
    /// `/dev/urandom`. It is kept open, since a restored guest pays for every path that it walks.
    random: File,
}

impl Agent {
    fn new() -> io::Result<Self> {
        Ok(Self {
            server: Server::bind()?,
            supervisor: Supervisor::new()?,
            api: RuntimeApi::default(),
            extensions: Extensions::default(),
            forwarder: None,
            hooks: Hooks::default(),
            writable: None,
            volume: None,
            hints: Hints::default(),
            stop: None,
            unstarted: None,
            has_crashed: false,
            is_shutting_down: false,
            skips_snapshot: false,
            clock: Clock::open(),
            reseeding: Reseeding::new()?,
            sleepers: Sleepers::default(),
            random: File::open("/dev/urandom")?,
            host: Host::open()?,
        })
    }

    fn run(mut self) -> io::Result<std::convert::Infallible> {
        loop {
            let outputs = self.supervisor.outputs();
            let own = outputs.chain([self.supervisor.exits.as_fd()]);
            let all = own.chain(self.host.descriptors()).chain(self.server.descriptors());
            let mut polled: Vec<_> =
                all.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            let count = polled.len();
            polled.extend(self.forwarder.iter().flat_map(Forwarder::descriptors));
            let timeouts = [
                self.forwarder.as_ref().and_then(Forwarder::timeout),
                self.sleepers.timeout(),
                self.stop.as_ref().map(|_| Stop::PERIOD),
            ];
            let timeout = timeouts.into_iter().flatten().min().and_then(|it| it.try_into().ok());
            rustix::io::retry_on_intr(|| poll(&mut polled, timeout.as_ref()))?;
            let for_tunnels: Vec<_> = polled.drain(count..).map(|fd| fd.revents()).collect();
            let ready: Vec<bool> = polled.iter().map(|fd| !fd.revents().is_empty()).collect();
            let (outputs, rest) = ready.split_at(self.supervisor.outputs().count());
            let has_exits = rest[0];
            let (for_host, for_server) = rest[1..].split_at(self.host.descriptors().count());

            if outputs.contains(&true) {
                self.forward_logs();
            }
            self.forward_answers(&for_tunnels);
            for message in self.host.receive(for_host)? {
                self.obey(message)?;
            }
            for arrival in self.server.receive(for_server) {
                let outcome = self.handle(arrival);
                self.conclude(outcome)?;
            }
            if has_exits {
                self.reap()?;
            }
            self.advance()?;
            self.sleepers.raise_if_due();
        }
    }

    /// No byte of an answer leaves before all that the server has written until then is durable.
    fn forward_answers(&mut self, ready: &[PollFlags]) {
        let Some(forwarder) = &mut self.forwarder else { return };
        let Some(volume) = &mut self.volume else {
            return forwarder.transfer(ready, &mut |message| self.host.send(&message));
        };
        let mut messages = Vec::new();
        forwarder.transfer(ready, &mut |message| messages.push(message));
        if messages.is_empty() {
            return;
        }
        match volume.sync_changes() {
            Ok(false) => {}
            Ok(true) => {
                if let Some(hint) = self.hints.after_write(volume.is_full()) {
                    self.host.send(&ToHost::Log(hint.into()));
                }
            }
            Err(message) => {
                self.host.send(&ToHost::Crashed { error_type: "Volume.Failure".into(), message });
                for message in &mut messages {
                    if let ToHost::Tunnel(_, segment @ Segment::Data(_)) = message {
                        *segment = Segment::End;
                    }
                }
            }
        }
        messages.iter().for_each(|message| self.host.send(message));
    }

    fn handle(&mut self, arrival: Arrival) -> Outcome {
        match arrival {
            Arrival::Part { path, content_type, bytes } => {
                self.api.pass_on(&path, content_type, bytes)
            }
            Arrival::Request(request) if self.forwarder.is_some() => self.hooks.handle(request),
            Arrival::Request(request) if RuntimeApi::serves(&request) => self.api.handle(request),
            Arrival::Request(request) => {
                self.extensions.handle(request).map_or(Outcome::Nothing, Outcome::Tell)
            }
        }
    }

    fn start_server(&mut self, mut runtime: Runtime, port: u16) -> io::Result<()> {
        if let Err(error) = writable::change_root() {
            let line =
                format!("quickthaw: only /tmp is writable, for lack of overlayfs: {error}\n");
            self.host.send(&ToHost::Log(line.into()));
        }
        if let Some(writable) = &self.writable {
            match writable::confine(writable, &runtime.working_directory) {
                Ok(volume) => self.volume = volume,
                Err(error) => {
                    let (error_type, message) = ("Server.MountError".into(), error.to_string());
                    self.host.send(&ToHost::Crashed { error_type, message });
                    return Ok(());
                }
            }
        }
        if let Some(Err(error)) = self.volume.as_ref().map(Volume::fill_disk) {
            let line = format!("quickthaw: the volume's file system cannot grow: {error}\n");
            self.host.send(&ToHost::Log(line.into()));
        }
        supervisor::raise_descriptor_limit()?;
        let own = self.server.avoid(port)?;
        let hooks = format!("http://{own}{}", hooks::PREFIX);
        runtime.environment.push(("QUICKTHAW_HOOKS".into(), hooks));
        self.forwarder = Some(Forwarder::new(port, own.port()));
        if let Err(crash) = self.supervisor.start_server(&runtime) {
            self.host.send(&crash);
        }
        Ok(())
    }

    fn obey(&mut self, message: ToGuest) -> io::Result<()> {
        match message {
            ToGuest::Start(freshness, runtime) => {
                self.refresh(&freshness)?;
                match self.supervisor.start_extensions(&runtime) {
                    Ok(names) => {
                        self.extensions = Extensions::expecting(names, &runtime);
                        self.unstarted = Some(runtime);
                    }
                    Err(crash) => self.host.send(&crash),
                }
            }
            ToGuest::Invoke(invocation) => self.api.queue(invocation, false),
            ToGuest::Rehearse(invocation) => self.api.queue(invocation, true),
            ToGuest::Serve(freshness, runtime, port) => {
                self.refresh(&freshness)?;
                self.start_server(runtime, port)?;
            }
            ToGuest::Tunnel(id, segment) => {
                if let Some(forwarder) = &mut self.forwarder {
                    forwarder.queue(id, segment);
                }
            }
            // The function will start after the restore, so there is no runtime to wait for.
            ToGuest::PrepareSnapshot if self.supervisor.is_empty() && !self.has_crashed => {
                self.prepare_snapshot()?;
            }
            ToGuest::PrepareSnapshot => match &mut self.forwarder {
                Some(forwarder) => {
                    forwarder.close_all();
                    self.hooks.ask_for_snapshot();
                }
                None => self.api.ask_for_snapshot(),
            },
            ToGuest::Resume(freshness) => {
                self.refresh(&freshness)?;
                snapshot::continue_processes();
                self.reseeding.wait_until_done()?;
                self.sleepers.restored();
                self.api.restored();
                self.hooks.restored();
                self.hints = Hints::default();
            }
            ToGuest::Confine(writable) => self.writable = Some(writable),
            ToGuest::Stop(time) => {
                self.supervisor.terminate_all_but(&[]);
                self.stop = Some(Stop::within(time));
            }
            ToGuest::Age(extra) => self.clock.add_at_next_set(extra),
            ToGuest::Preload(files) => snapshot::preload(&files),
            ToGuest::SkipSnapshot if self.forwarder.is_some() => {
                self.skips_snapshot = true;
                self.hooks.ask_for_snapshot();
            }
            ToGuest::SkipSnapshot => self.api.restored(),
            ToGuest::Shutdown => {
                self.is_shutting_down = true;
                let listening = self.extensions.shut_down();
                self.supervisor.terminate_all_but(&listening);
            }
        }
        Ok(())
    }

    /// Sets the clocks, and reseeds the kernel's random generator.
    fn refresh(&mut self, freshness: &Freshness) -> io::Result<()> {
        self.clock.set(freshness.unix_time)?;
        sys::reseed(&self.random, &freshness.seed)
    }

    fn reap(&mut self) -> io::Result<()> {
        match self.supervisor.reap() {
            _ if self.stop.is_some() => Ok(()),
            _ if self.is_shutting_down && self.supervisor.is_empty() => {
                self.conclude(Outcome::Tell(ToHost::ShutDown))
            }
            Some(crash) if !self.is_shutting_down => {
                self.has_crashed = true;
                let outcome = self.api.crashed(crash);
                self.conclude(outcome)
            }
            _ => Ok(()),
        }
    }

    fn advance_stop(&mut self) {
        match self.stop.as_mut().map(|stop| stop.advance(self.supervisor.is_empty())) {
            None | Some(Progress::Waiting) => {}
            Some(Progress::Killed) => {
                self.forward_logs();
                let line = "quickthaw: the server is killed, since it did not end within its \
                    --stop-timeout after SIGTERM\n";
                self.host.send(&ToHost::Log(line.into()));
            }
            Some(Progress::Ended) => {
                self.stop = None;
                self.forward_logs();
                if let Some(Err(error)) = self.volume.take().map(Volume::close) {
                    let line = format!("quickthaw: cannot write to the volume: {error}\n");
                    self.host.send(&ToHost::Log(line.into()));
                }
                self.host.send(&ToHost::ShutDown);
            }
        }
    }

    /// Does all that has become possible.
    fn advance(&mut self) -> io::Result<()> {
        self.advance_stop();
        if self.forwarder.is_some() {
            let outcome = self.hooks.advance();
            self.conclude(outcome)?;
        }
        if let Some(forwarder) = &mut self.forwarder {
            if !self.hooks.are_running() {
                forwarder.advance(&mut |message| self.host.send(&message))?;
            } else if self.has_crashed {
                // The hooks will never end, and a worker that is left may not be ready.
                forwarder.refuse_held(&mut |message| self.host.send(&message));
            }
            return Ok(());
        }
        if let Some(runtime) = self.unstarted.take_if(|_| self.extensions.have_registered())
            && let Err(crash) = self.supervisor.start_runtime(&runtime)
        {
            self.host.send(&crash);
        }
        loop {
            match self.api.advance(&mut self.extensions) {
                Outcome::Nothing => return Ok(()),
                outcome => self.conclude(outcome)?,
            }
        }
    }

    fn conclude(&mut self, outcome: Outcome) -> io::Result<()> {
        // An invocation's logs reach the host before its result does.
        match outcome {
            Outcome::Nothing => {}
            Outcome::Tell(message) => {
                self.forward_logs();
                self.host.send(&message);
            }
            Outcome::Answer(answer) => {
                self.forward_logs();
                if self.extensions.is_busy() {
                    self.host.send(&ToHost::Lingering);
                }
                self.host.send(&answer);
                self.extensions.runtime_is_done(&answer);
            }
            Outcome::SnapshotNow if self.skips_snapshot => {
                self.skips_snapshot = false;
                self.hooks.restored();
            }
            Outcome::SnapshotNow => self.prepare_snapshot()?,
        }
        Ok(())
    }

    fn prepare_snapshot(&mut self) -> io::Result<()> {
        self.sleepers.lower();
        let answers = self.reseeding.ask()?;
        snapshot::stop_processes();
        if let Some(volume) = &mut self.volume {
            volume.sync();
            // A failure costs only room.
            _ = volume.drop_cached_journal();
        }
        let generation = self.reseeding.next_generation()?;
        self.forward_logs();

        let processes = Process::all();
        let out_of_reach = fork_checks::trip(&processes, generation);
        let hooks_port = self.forwarder.as_ref().map(Forwarder::agents_port);
        let unseeded = vouch::unseeded_programs(&processes, &answers, &out_of_reach, hooks_port);
        self.host.send(&ToHost::Unseeded(unseeded));
        self.host.send(&ToHost::FilesInUse(snapshot::files_in_use(&processes)));

        self.clock.calibrate();
        gather::gather_memory(&processes);
        snapshot::zero_free_memory()?;
        self.host.send(&ToHost::SnapshotReady);
        Ok(())
    }

    fn forward_logs(&mut self) {
        for source in [Source::Extension, Source::Function] {
            if let Some(text) = self.supervisor.take_logs(source) {
                self.extensions.telemetry.add_output(source, &text);
                let hint = self.writable.as_ref().and_then(|_| self.hints.after_output(&text));
                self.host.send(&ToHost::Log(text));
                hint.inspect(|&hint| self.host.send(&ToHost::Log(hint.into())));
            }
        }
    }
}
