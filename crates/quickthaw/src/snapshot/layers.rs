//! `quickthaw snapshot attach` and `exec`: layered mappings for someone else's Firecracker.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use quickthaw_snapshot::{Attachment, Snapshot};
use quickthaw_sys::capabilities::{drop_file_capabilities, restore_environment};
use quickthaw_sys::{OrLog, fork, pidfd};
use quickthaw_vm::inject::MemorySource;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::process::{self, PTracer, Pid};
use tracing::debug;

use super::files::Files;
use super::summary::wait_for;
use crate::output;

/// The snapshot that will be loaded. Only a jailed Firecracker needs it to be named.
#[derive(Debug, clap::Args)]
struct Expected {
    /// The snapshot's state file [default: the one that was recorded with the memory file]
    #[arg(long, value_name = "FILE", requires = "memory")]
    state: Option<PathBuf>,
    /// The snapshot's memory file, or a hard link to it [default: the one that Firecracker maps]
    #[arg(long, value_name = "FILE", requires = "state")]
    memory: Option<PathBuf>,
    /// The folder for the profile and the loading set [default: MEMORY.quickthaw]
    #[arg(long, value_name = "DIR", requires = "memory")]
    data: Option<PathBuf>,
}

impl Expected {
    fn open(self) -> Result<Option<Snapshot>, quickthaw_snapshot::Error> {
        let files = self.state.zip(self.memory).map(|(state, memory)| Files {
            state,
            memory,
            data: self.data,
        });
        files.as_ref().map(Files::open).transpose()
    }
}

/// Give a running Firecracker layered mappings, and prefetch, when it loads a snapshot
///
/// Prints "attached" when the load call may be sent, and ends when the profile is loaded.
#[derive(Debug, clap::Args)]
pub struct Attach {
    /// A Firecracker that has not loaded a snapshot yet
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i64::from(i32::MAX)))]
    pid: u32,
    #[command(flatten)]
    expected: Expected,
}

impl Attach {
    pub fn run(self) -> anyhow::Result<()> {
        let announce = || _ = output::line("attached").or_log("say that the load call may be sent");
        layer(self.pid, self.expected, announce)
    }
}

fn layer(pid: u32, expected: Expected, announce: impl FnOnce()) -> anyhow::Result<()> {
    let snapshot = expected.open()?;
    let attachment = Attachment::new(pid)?;
    debug!(pid, "attached; waiting for the memory file to be mapped");
    announce();
    match attachment.finish(snapshot.as_ref())? {
        Some(loading) => wait_for(loading),
        None => explain_no_layers(pid),
    }
    Ok(())
}

/// A boot needs no layers. A restore that gets none is worth a warning.
fn explain_no_layers(pid: u32) {
    let reason = match MemorySource::of(pid).or_log("tell whether Firecracker loads a snapshot") {
        None => return,
        Some(MemorySource::Anonymous) => return debug!("Firecracker boots a guest"),
        Some(MemorySource::File(path)) => {
            format!("this Firecracker maps {} in a way that is not supported", path.display())
        }
        Some(MemorySource::Userfaultfd) => {
            "Firecracker uses the Uffd back end, which `quickthaw snapshot serve-uffd` can serve"
                .into()
        }
    };
    output::warning(format_args!("quickthaw: no layers and no prefetching: {reason}"));
}

/// Become Firecracker or its jailer, with layered mappings and prefetching when it loads a snapshot
///
/// The process id, descriptors and exit status are Firecracker's. If Quickthaw cannot help, it
/// prints a warning and Firecracker runs as it would have.
#[derive(Debug, clap::Args)]
pub struct Exec {
    #[command(flatten)]
    expected: Expected,
    /// Firecracker or the jailer, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Exec {
    pub fn run(self) -> anyhow::Result<()> {
        // Firecracker would lose them anyway, and nobody may trace this process until it has.
        drop_file_capabilities();
        if let Err(error) = start_tracer(self.expected) {
            output::warning(format_args!("quickthaw: cannot start the tracer: {error}"));
        }
        let error = restore_environment(&mut Command::new(&self.command[0]))
            .args(&self.command[1..])
            .exec();
        Err(error).with_context(|| format!("cannot run {}", self.command[0].display()))
    }
}

/// Returns once a child has attached to this process, or has given up.
fn start_tracer(expected: Expected) -> anyhow::Result<()> {
    let pid = std::process::id();
    let parent = pidfd(pid)?;
    let (mut ours, theirs) = UnixStream::pair()?;
    let tracer = fork(move || {
        if let Err(error) = trace(pid, expected, theirs) {
            output::warning(format_args!("quickthaw: {error}"));
        }
        // Firecracker reaps no children, so ending first would leave it a zombie.
        _ = retry_on_intr(|| poll(&mut [PollFd::new(&parent, PollFlags::IN)], None));
    })?;
    // Yama lets a child trace its parent only when told to. Without Yama, this call fails.
    _ = process::set_ptracer(PTracer::ProcessID(
        Pid::from_raw(tracer.cast_signed()).context("no id")?,
    ));
    ours.write_all(b"\n")?;
    // The child closes its end.
    ours.read_to_end(&mut Vec::new())?;
    Ok(())
}

fn trace(parent: u32, expected: Expected, mut socket: UnixStream) -> anyhow::Result<()> {
    // The console and the terminal's signals are Firecracker's alone.
    process::setpgid(None, None)?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.read_exact(&mut [0])?;
    layer(parent, expected, || drop(socket))
}
