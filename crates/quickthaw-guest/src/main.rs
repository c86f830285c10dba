//! PID 1 of a Quickthaw guest.
//!
//! It mounts the images, starts the function's runtime, serves it the Lambda Runtime API, and talks
//! to the host. One thread does all of it, so that a restore wakes as little as possible.

mod boot;
mod gather;
mod host;
mod http;
mod runtime;
mod runtime_api;
mod snapshot;
mod sys;

use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use quickthaw_protocol::{ToGuest, ToHost};
use rustix::event::{PollFd, PollFlags, poll};

use crate::host::Host;
use crate::http::Server;
use crate::runtime::Supervisor;
use crate::runtime_api::{Outcome, RuntimeApi};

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
    supervisor: Supervisor,
}

impl Agent {
    fn new() -> io::Result<Self> {
        let (server, supervisor) = (Server::bind()?, Supervisor::new()?);
        Ok(Self { server, supervisor, api: RuntimeApi::default(), host: Host::open()? })
    }

    fn run(mut self) -> io::Result<std::convert::Infallible> {
        loop {
            let own = [self.supervisor.logs.as_fd(), self.supervisor.exits.as_fd()];
            let all =
                own.into_iter().chain(self.host.descriptors()).chain(self.server.descriptors());
            let mut polled: Vec<_> =
                all.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            rustix::io::retry_on_intr(|| poll(&mut polled, None))?;
            let ready: Vec<bool> = polled.iter().map(|fd| !fd.revents().is_empty()).collect();
            let (for_host, for_server) = ready[2..].split_at(self.host.descriptors().count());

            if ready[0] {
                self.forward_logs();
            }
            for message in self.host.receive(for_host)? {
                self.obey(message)?;
            }
            for request in self.server.receive(for_server) {
                let outcome = self.api.handle(request);
                self.conclude(outcome)?;
            }
            if let Some(crash) = ready[1].then(|| self.supervisor.reap()).flatten() {
                let outcome = self.api.crashed(crash);
                self.conclude(outcome)?;
            }
            let outcome = self.api.advance();
            self.conclude(outcome)?;
        }
    }

    fn obey(&mut self, message: ToGuest) -> io::Result<()> {
        match message {
            ToGuest::Start(freshness, runtime) => {
                snapshot::refresh(&freshness)?;
                if let Err(crash) = self.supervisor.start(&runtime) {
                    self.host.send(&crash);
                }
            }
            ToGuest::Invoke(invocation) => self.api.queue(invocation),
            ToGuest::PrepareSnapshot => self.api.ask_for_snapshot(),
            ToGuest::Resume(freshness) => {
                snapshot::refresh(&freshness)?;
                snapshot::continue_processes();
                self.api.restored();
            }
        }
        Ok(())
    }

    fn conclude(&mut self, outcome: Outcome) -> io::Result<()> {
        let message = match outcome {
            Outcome::Nothing => return Ok(()),
            Outcome::Tell(message) => message,
            Outcome::SnapshotNow => {
                snapshot::stop_processes();
                gather::gather_memory();
                snapshot::zero_free_memory()?;
                ToHost::SnapshotReady
            }
        };
        // An invocation's logs reach the host before its result does.
        self.forward_logs();
        self.host.send(&message);
        Ok(())
    }

    fn forward_logs(&mut self) {
        if let Some(text) = self.supervisor.take_logs() {
            self.host.send(&ToHost::Log(text));
        }
    }
}
