//! `quickthaw snapshot attach` and `exec`: layered mappings for someone else's Firecracker.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use quickthaw_restore::AutoSettings;
use quickthaw_snapshot::{Attachment, Names, Outcome, Snapshot, finish_recordings};
use quickthaw_sys::capabilities::{drop_file_capabilities, restore_environment};
use quickthaw_sys::limits::Limits;
use quickthaw_sys::{OrLog, forget_inherited_descriptors, fork, reap_children_at_once};
use rustix::process::{self, PTracer, Pid};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::debug;

use super::files::Files;
use crate::output;

/// The child and its threads for signals and scans count against Firecracker's `pids.max`. The loader
/// looks for room by itself.
const TRACER_TASKS: usize = 4;

/// The snapshot that will be loaded. It need not be named, unless its data is not found otherwise.
#[derive(Debug, clap::Args)]
struct Expected {
    /// The snapshot's state file [default: the one that Firecracker opens]
    #[arg(long, value_name = "FILE", requires = "memory")]
    state: Option<PathBuf>,
    /// The snapshot's memory file, or a hard link to it [default: the one that Firecracker maps]
    #[arg(long, value_name = "FILE", requires = "state")]
    memory: Option<PathBuf>,
    /// The folder for this snapshot's data [default: MEMORY.quickthaw, or one in QUICKTHAW_HOME]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

impl Expected {
    fn open(&self) -> Result<Option<Snapshot>, quickthaw_snapshot::Error> {
        let named = self.state.clone().zip(self.memory.clone());
        // A checkout tells its snapshot by itself.
        let named = named.filter(|(_, memory)| !Names::is_checkout(memory));
        let files = named.map(|(state, memory)| Files { state, memory, data: self.data.clone() });
        files.as_ref().map(Files::open).transpose()
    }
}

#[derive(Debug, clap::Args)]
struct Job {
    #[command(flatten)]
    expected: Expected,
    /// Record the snapshot when it has no profile or has drifted, and write its packed copy
    #[arg(long)]
    learn: bool,
    /// Append a line of JSON about the restore to this file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// How long the VM is watched for --learn and --report
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// `auto` with settings, such as auto,packed=off
    #[arg(long, default_value = "auto")]
    strategy: AutoSettings,
}

impl Job {
    /// `announce` is called when the load call may be sent, and `reported` after the last message.
    fn run(
        &self,
        pid: u32,
        announce: impl FnOnce(),
        reported: impl FnOnce(),
    ) -> anyhow::Result<()> {
        // In a memory cgroup that it shares with the VM, the OOM killer must take this process first.
        std::fs::write("/proc/self/oom_score_adj", "1000").or_log("yield to the VM");
        let report = |outcome: &Outcome| self.report(outcome);
        let attach = || Ok((self.expected.open()?, Attachment::new(pid)?));
        let (snapshot, attachment) = attach()
            .inspect_err(|error: &quickthaw_snapshot::Error| self.report_none(pid, error))?;
        let mut attachment = attachment.with_settings(self.strategy);
        if let Some(dir) = &self.expected.data {
            attachment = attachment.with_folder(dir);
        }
        debug!(pid, "attached; waiting for the memory file to be mapped");
        announce();
        let is_watched = self.learn || self.report.is_some();
        let time = Duration::from_secs(if is_watched { self.seconds.into() } else { 0 });
        if !self.learn {
            return Ok(attachment.watch(snapshot.as_ref(), time, report)?);
        }
        save_on_signals().or_log("save a recording on SIGTERM");
        let report = |outcome: &Outcome| {
            report(outcome);
            if outcome.reason.is_none() {
                reported();
            }
        };
        Ok(attachment.learn(snapshot.as_ref(), time, report)?)
    }

    fn report(&self, outcome: &Outcome) {
        outcome.warnings.iter().for_each(warn);
        if let Some(Err(error)) = self.report.as_ref().map(|path| append(path, outcome)) {
            warn(error);
        }
    }

    fn report_none(&self, pid: u32, reason: impl ToString) {
        let mut outcome = Outcome::default();
        (outcome.pid, outcome.reason) = (pid, Some(reason.to_string()));
        self.report(&outcome);
    }
}

fn warn(text: impl std::fmt::Display) {
    output::warning(format_args!("quickthaw: {text}"));
}

/// One write, so that the lines of many restores do not mix.
fn append(path: &Path, outcome: &Outcome) -> std::io::Result<()> {
    let line = serde_json::to_string(outcome)? + "\n";
    fs_err::OpenOptions::new().append(true).create(true).open(path)?.write_all(line.as_bytes())
}

/// A service manager signals the learner together with Firecracker.
fn save_on_signals() -> std::io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let wait = move || {
        let signal = signals.forever().next().unwrap_or(SIGTERM);
        finish_recordings();
        signal_hook::low_level::emulate_default_handler(signal)
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
}

/// Give a running Firecracker layered mappings, and prefetch, when it loads a snapshot
///
/// Prints "attached" when the load call may be sent, and ends when the profile is loaded. With --learn
/// or --report it stays to watch the VM.
#[derive(Debug, clap::Args)]
pub struct Attach {
    /// A Firecracker that has not loaded a snapshot yet
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i64::from(i32::MAX)))]
    pid: u32,
    #[command(flatten)]
    job: Job,
}

impl Attach {
    pub fn run(self) -> anyhow::Result<()> {
        let announce = || _ = output::line("attached").or_log("say that the load call may be sent");
        self.job.run(self.pid, announce, || ())
    }
}

/// Become Firecracker or its jailer, with layered mappings and prefetching when it loads a snapshot
///
/// The process id, descriptors and exit status are Firecracker's. If Quickthaw cannot help, it
/// prints a warning and Firecracker runs as it would have.
#[derive(Debug, clap::Args)]
pub struct Exec {
    #[command(flatten)]
    job: Job,
    /// Firecracker or the jailer, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Exec {
    pub fn run(self) -> anyhow::Result<()> {
        // Firecracker would lose them anyway, and nobody may trace this process until it has.
        drop_file_capabilities();
        if let Err(error) = self.check_is_possible().and_then(|()| start_tracer(&self.job)) {
            warn(format_args!("cannot start the tracer: {error}"));
            self.job.report_none(std::process::id(), error);
        } else if self.runs("firecracker") || self.runs("jailer") {
            // Neither waits for children, so the tracer would stay a zombie. A shell reaps its own.
            reap_children_at_once();
        }
        let error = restore_environment(&mut Command::new(&self.command[0]))
            .args(&self.command[1..])
            .exec();
        Err(error).with_context(|| format!("cannot run {}", self.command[0].display()))
    }

    fn runs(&self, program: &str) -> bool {
        let name = Path::new(&self.command[0]).file_name().unwrap_or_default();
        name.as_encoded_bytes().starts_with(program.as_bytes())
    }

    fn check_is_possible(&self) -> anyhow::Result<()> {
        let mut options = self.command.iter().take_while(|word| *word != "--");
        ensure!(
            !self.runs("jailer") || !options.any(|it| it == "--new-pid-ns" || it == "--daemonize"),
            "this jailer starts Firecracker as another process; use `quickthaw snapshot attach`"
        );
        ensure!(Limits::own().spare_tasks() >= TRACER_TASKS, "threads are short");
        Ok(())
    }
}

/// Returns once a child has attached to this process, or has given up. The child may be root, outside
/// any jail, so it ends as soon as its work is done.
fn start_tracer(job: &Job) -> anyhow::Result<()> {
    let pid = std::process::id();
    let (mut ours, theirs) = UnixStream::pair()?;
    let tracer = fork(move || {
        if let Err(error) = trace(pid, job, theirs) {
            warn(error);
        }
    })?;
    let tracer = Pid::from_raw(tracer.cast_signed()).context("no id")?;
    // Yama lets a child trace its parent only when told to. Without Yama, this call fails.
    process::set_ptracer(PTracer::ProcessID(tracer)).or_log("name the tracer to Yama");
    ours.write_all(b"\n")?;
    // The child closes its end.
    ours.read_to_end(&mut Vec::new())?;
    Ok(())
}

fn trace(parent: u32, job: &Job, mut socket: UnixStream) -> anyhow::Result<()> {
    // The console and the terminal's signals are Firecracker's alone.
    process::setpgid(None, None)?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.read_exact(&mut [0])?;
    let announce = || {
        drop(socket);
        forget_inherited_descriptors().or_log("close Firecracker's descriptors");
    };
    // Whoever reads Firecracker's stderr to its end must not wait for the packed copy to be written.
    let release_stderr = || {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            rustix::stdio::dup2_stderr(&null).or_log("close stderr");
        }
    };
    job.run(parent, announce, release_stderr)
}
