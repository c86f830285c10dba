//! The function's runtime process: starting it, collecting its output, and explaining its end.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read};
use std::process::{Command, Stdio};

use quickthaw_protocol::{Runtime, ToHost};
use rustix::process::{WaitOptions, WaitStatus, wait};

use crate::http;

pub struct Supervisor {
    pub logs: PipeReader,
    /// Readable when a child has ended.
    pub exits: File,
    log_writer: PipeWriter,
    pid: Option<u32>,
}

impl Supervisor {
    pub fn new() -> io::Result<Self> {
        let (logs, log_writer) = io::pipe()?;
        Ok(Self { logs, log_writer, exits: crate::sys::child_exits()?, pid: None })
    }

    pub fn start(&mut self, runtime: &Runtime) -> Result<(), ToHost> {
        let program = runtime.command.first().map_or("", String::as_str);
        let spawn = || {
            crate::sys::unblock_signals_in(&mut Command::new(program))
                .args(runtime.command.iter().skip(1))
                .env_clear()
                .envs(runtime.environment.iter().map(|(name, value)| (name, value)))
                .env("AWS_LAMBDA_RUNTIME_API", http::ADDRESS)
                .env("QUICKTHAW_RUNTIME_SOCKET", http::SOCKET)
                .current_dir(&runtime.working_directory)
                .stdin(Stdio::null())
                .stdout(self.log_writer.try_clone()?)
                .stderr(self.log_writer.try_clone()?)
                .spawn()
        };
        let child = spawn().map_err(|error| ToHost::Crashed {
            error_type: "Runtime.InvalidEntrypoint".into(),
            message: format!("cannot start {program}: {error}"),
        })?;
        self.pid = Some(child.id());
        Ok(())
    }

    /// What the function has written so far, without blocking.
    pub fn take_logs(&mut self) -> Option<Vec<u8>> {
        let available = rustix::io::ioctl_fionread(&self.logs).ok().filter(|&count| count > 0)?;
        let mut text = vec![0; usize::try_from(available).ok()?.min(1 << 20)];
        self.logs.read_exact(&mut text).ok()?;
        Some(text)
    }

    /// Reaps every ended child, as PID 1 must. Reports the runtime if it is among them.
    pub fn reap(&mut self) -> Option<ToHost> {
        let _signals = self.exits.read(&mut [0; 512]);
        let mut crash = None;
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            if Some(pid.as_raw_pid().cast_unsigned()) == self.pid {
                crash = Some(explain(status));
            }
        }
        crash
    }
}

fn explain(status: WaitStatus) -> ToHost {
    let (error_type, message) = match status.terminating_signal() {
        Some(libc::SIGKILL) if oom_killer_ran() => {
            ("Runtime.OutOfMemory", "the function ran out of memory".to_owned())
        }
        Some(signal) => ("Runtime.ExitError", format!("the runtime was killed by signal {signal}")),
        None => {
            let code = status.exit_status().unwrap_or(0);
            ("Runtime.ExitError", format!("the runtime exited with status {code}"))
        }
    };
    ToHost::Crashed { error_type: error_type.into(), message }
}

fn oom_killer_ran() -> bool {
    let counters = fs::read_to_string("/proc/vmstat").unwrap_or_default();
    counters.lines().any(|line| line.strip_prefix("oom_kill ").is_some_and(|count| count != "0"))
}
