//! The runtime's and the extensions' processes: starting them, collecting their output, and
//! explaining their end.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::process::{Command, Stdio};

use quickthaw_protocol::{MAX_EXTENSIONS, Runtime, ToHost};
use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitOptions, WaitStatus, kill_process, setrlimit, wait,
};

use crate::http;
use crate::telemetry::Source;

const EXTENSIONS: &str = "/opt/extensions";
const API_VARIABLE: &str = "AWS_LAMBDA_RUNTIME_API";

/// Lambda keeps these from external extensions.
const RUNTIME_VARIABLES: [&str; 7] = [
    "AWS_EXECUTION_ENV",
    "AWS_LAMBDA_LOG_GROUP_NAME",
    "AWS_LAMBDA_LOG_STREAM_NAME",
    "AWS_XRAY_CONTEXT_MISSING",
    "LAMBDA_RUNTIME_DIR",
    "LAMBDA_TASK_ROOT",
    "_HANDLER",
];

pub struct Supervisor {
    /// Readable when a child has ended.
    pub exits: File,
    /// One for each [`Source`] that has been started.
    pipes: [Option<(PipeReader, PipeWriter)>; 2],
    children: Vec<Child>,
}

struct Child {
    pid: Pid,
    /// `None` for the runtime.
    extension: Option<String>,
}

fn crash(error_type: &str, message: String) -> ToHost {
    ToHost::Crashed { error_type: error_type.into(), message }
}

impl Supervisor {
    pub fn new() -> io::Result<Self> {
        Ok(Self { exits: crate::sys::child_exits()?, pipes: [None, None], children: Vec::new() })
    }

    /// Returns their names.
    pub fn start_extensions(&mut self, runtime: &Runtime) -> Result<Vec<String>, ToHost> {
        let entries = fs::read_dir(EXTENSIONS).into_iter().flatten().flatten();
        let files = entries.filter(|entry| entry.path().is_file());
        let mut names: Vec<_> = files.flat_map(|file| file.file_name().into_string()).collect();
        names.sort();
        if names.len() > MAX_EXTENSIONS {
            let message = format!("{EXTENSIONS} holds more than {MAX_EXTENSIONS} files");
            return Err(crash("Extension.TooManyExtensions", message));
        }
        for name in &names {
            let mut command = Command::new(Path::new(EXTENSIONS).join(name));
            let shared = runtime.environment.iter().cloned();
            let shared = shared.filter(|(name, _)| !RUNTIME_VARIABLES.contains(&name.as_str()));
            command.env_clear().envs(shared).env(API_VARIABLE, http::ADDRESS).current_dir("/");
            let pid = self.spawn(&mut command, Source::Extension).map_err(|error| {
                crash(
                    "Extension.LaunchError",
                    format!("cannot start the extension {name}: {error}"),
                )
            })?;
            self.children.push(Child { pid, extension: Some(name.clone()) });
        }
        Ok(names)
    }

    pub fn start_runtime(&mut self, runtime: &Runtime) -> Result<(), ToHost> {
        self.start(
            runtime,
            &[(API_VARIABLE, http::ADDRESS), ("QUICKTHAW_RUNTIME_SOCKET", http::SOCKET)],
        )
    }

    /// Frameworks that find Lambda's API do not listen, so a server is not told of it.
    pub fn start_server(&mut self, runtime: &Runtime) -> Result<(), ToHost> {
        self.start(runtime, &[])
    }

    fn start(&mut self, runtime: &Runtime, variables: &[(&str, &str)]) -> Result<(), ToHost> {
        let program = runtime.command.first().map_or("", String::as_str);
        let mut command = Command::new(program);
        command
            .args(runtime.command.iter().skip(1))
            .env_clear()
            .envs(runtime.environment.iter().cloned())
            .envs(variables.iter().copied())
            .current_dir(&runtime.working_directory);
        let pid = self.spawn(&mut command, Source::Function).map_err(|error| {
            crash("Runtime.InvalidEntrypoint", format!("cannot start {program}: {error}"))
        })?;
        self.children.push(Child { pid, extension: None });
        Ok(())
    }

    fn spawn(&mut self, command: &mut Command, source: Source) -> io::Result<Pid> {
        let (_, output) = match &mut self.pipes[source as usize] {
            Some(pipe) => pipe,
            none => none.insert(io::pipe()?),
        };
        let child = crate::sys::unblock_signals_in(command)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .spawn()?;
        Ok(Pid::from_child(&child))
    }

    pub fn outputs(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.pipes.iter().flatten().map(|(reader, _)| reader.as_fd())
    }

    /// What has been written so far, without blocking.
    pub fn take_logs(&mut self, source: Source) -> Option<Vec<u8>> {
        let (logs, _) = self.pipes[source as usize].as_mut()?;
        let available = rustix::io::ioctl_fionread(&*logs).ok().filter(|&count| count > 0)?;
        let mut text = vec![0; usize::try_from(available).ok()?.min(1 << 20)];
        logs.read_exact(&mut text).ok()?;
        Some(text)
    }

    /// Reaps every ended child, as PID 1 must. Reports the runtime or an extension among them.
    pub fn reap(&mut self) -> Option<ToHost> {
        let _signals = self.exits.read(&mut [0; 512]);
        let mut crash = None;
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            for child in self.children.extract_if(.., |child| child.pid == pid) {
                crash.get_or_insert_with(|| explain(&child, status));
            }
        }
        crash
    }

    /// Sends `SIGTERM` to the runtime, and to the extensions that will not end by themselves.
    pub fn terminate_all_but(&self, spared: &[String]) {
        for Child { pid, extension } in &self.children {
            if !extension.as_ref().is_some_and(|name| spared.contains(name)) {
                _ = kill_process(*pid, Signal::TERM);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.children.is_empty()
    }
}

fn explain(child: &Child, status: WaitStatus) -> ToHost {
    let (error_type, who) = match &child.extension {
        Some(name) => ("Extension.Crash", format!("the extension {name}")),
        None => ("Runtime.ExitError", "the runtime".into()),
    };
    match status.terminating_signal() {
        Some(libc::SIGKILL) if oom_killer_ran() => {
            crash("Runtime.OutOfMemory", "the function ran out of memory".into())
        }
        Some(signal) => crash(error_type, format!("{who} was killed by signal {signal}")),
        None => {
            let code = status.exit_status().unwrap_or(0);
            crash(error_type, format!("{who} exited with status {code}"))
        }
    }
}

fn oom_killer_ran() -> bool {
    let counters = fs::read_to_string("/proc/vmstat").unwrap_or_default();
    counters.lines().any(|line| line.strip_prefix("oom_kill ").is_some_and(|count| count != "0"))
}

/// The usual 1,024 would not do for a server's connections. Children inherit the new limit.
pub fn raise_descriptor_limit() -> io::Result<()> {
    Ok(setrlimit(Resource::Nofile, Rlimit { current: Some(65536), maximum: Some(65536) })?)
}
