//! PID 1 of a Quickthaw guest.
//!
//! It mounts the images, starts the function's extensions and runtime, serves them Lambda's APIs, and
//! talks to the host. One thread does all of it, so that a restore wakes as little as possible.

mod boot;
mod extensions;
mod gather;
mod generation;
mod host;
mod http;
mod runtime_api;
mod snapshot;
mod supervisor;
mod sys;
mod telemetry;
mod tmp;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use quickthaw_protocol::{Runtime, ToGuest, ToHost};
use rustix::event::{PollFd, PollFlags, poll};

use crate::extensions::Extensions;
use crate::host::Host;
use crate::http::Server;
use crate::runtime_api::{Outcome, RuntimeApi};
use crate::supervisor::{Source, Supervisor};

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
    /// Starts once every extension has registered.
    unstarted: Option<Runtime>,
    is_shutting_down: bool,
    random: File,
}

impl Agent {
    fn new() -> io::Result<Self> {
        generation::advance()?;
        Ok(Self {
            server: Server::bind()?,
            supervisor: Supervisor::new()?,
            api: RuntimeApi::default(),
            extensions: Extensions::default(),
            unstarted: None,
            is_shutting_down: false,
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
            rustix::io::retry_on_intr(|| poll(&mut polled, None))?;
            let ready: Vec<bool> = polled.iter().map(|fd| !fd.revents().is_empty()).collect();
            let (outputs, rest) = ready.split_at(self.supervisor.outputs().count());
            let (for_host, for_server) = rest[1..].split_at(self.host.descriptors().count());

            if outputs.contains(&true) {
                self.forward_logs();
            }
            for message in self.host.receive(for_host)? {
                self.obey(message)?;
            }
            for request in self.server.receive(for_server) {
                let outcome = match RuntimeApi::serves(&request) {
                    true => self.api.handle(request),
                    false => {
                        self.extensions.handle(request).map_or(Outcome::Nothing, Outcome::Tell)
                    }
                };
                self.conclude(outcome)?;
            }
            if rest[0] {
                self.reap()?;
            }
            self.advance()?;
        }
    }

    fn obey(&mut self, message: ToGuest) -> io::Result<()> {
        match message {
            ToGuest::Start(freshness, runtime) => {
                snapshot::refresh(&freshness, &self.random)?;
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
            ToGuest::PrepareSnapshot => self.api.ask_for_snapshot(),
            ToGuest::Resume(freshness) => {
                snapshot::refresh(&freshness, &self.random)?;
                snapshot::continue_processes();
                self.api.restored();
            }
            ToGuest::Shutdown => {
                self.is_shutting_down = true;
                let listening = self.extensions.shut_down();
                self.supervisor.terminate_all_but(&listening);
            }
        }
        Ok(())
    }

    fn reap(&mut self) -> io::Result<()> {
        match self.supervisor.reap() {
            _ if self.is_shutting_down && self.supervisor.is_empty() => {
                self.conclude(Outcome::Tell(ToHost::ShutDown))
            }
            Some(crash) if !self.is_shutting_down => {
                let outcome = self.api.crashed(crash);
                self.conclude(outcome)
            }
            _ => Ok(()),
        }
    }

    /// Does all that has become possible.
    fn advance(&mut self) -> io::Result<()> {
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
            Outcome::SnapshotNow => {
                snapshot::stop_processes();
                generation::advance()?;
                self.forward_logs();
                self.host.send(&ToHost::Unseeded(generation::unseeded_programs()));
                gather::gather_memory();
                snapshot::zero_free_memory()?;
                self.host.send(&ToHost::SnapshotReady);
            }
        }
        Ok(())
    }

    fn forward_logs(&mut self) {
        for source in [Source::Extension, Source::Function] {
            if let Some(text) = self.supervisor.take_logs(source) {
                self.extensions.telemetry.add_output(source, &text);
                self.host.send(&ToHost::Log(text));
            }
        }
    }
}
