//! One run of a program. It gets no variable and no file that it is not given.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use percent_encoding::percent_decode_str;
use quickthaw_sys::Lifeline;
use rustix::fs::{MemfdFlags, StatVfsMountFlags, memfd_create, statvfs};

use crate::sandbox::Sandbox;
use crate::{Error, Result};

/// How much of a failed program's output is looked at.
const TAIL_BYTES: u64 = 8192;
/// From this length on, a part of a URL's path or query may be a token.
const MIN_TOKEN_BYTES: usize = 10;
/// What a program prints when no other input would have helped.
const HOST_FAILURES: [&str; 3] =
    ["No space left on device", "Disk quota exceeded", "Input/output error"];

#[derive(Debug)]
pub struct Job<'a> {
    pub command: Command,
    pub sandbox: Sandbox,
    /// Where the standard output goes, if it is a result and not a message.
    pub output: Option<File>,
    /// A descriptor that stays open in the program, under the same number.
    pub inherited: Option<BorrowedFd<'a>>,
    step: &'static str,
    replacements: Vec<(String, String)>,
}

impl Job<'_> {
    /// `step` says what the program does, as in "writing a disk image".
    pub fn new(step: &'static str, program: &Path) -> Self {
        let mut command = Command::new(program);
        command.env_clear().stdin(Stdio::null());
        let mut sandbox = Sandbox::default();
        sandbox.allow_reading([program]);
        Self { command, sandbox, output: None, inherited: None, step, replacements: Vec::new() }
    }

    /// Shows `shown` wherever the program prints `printed`.
    pub fn replace_in_messages(&mut self, printed: &str, shown: &str) {
        self.replacements.push((printed.to_owned(), shown.to_owned()));
    }

    /// Keeps whatever may be a credential in `url` out of the error, which the function's author reads.
    pub fn hide_credentials(&mut self, url: &str) {
        let address = url.split_once("://").map_or(url, |(_, address)| address);
        let (login, address) = address.rsplit_once('@').unwrap_or(("", address));
        let password = login.split_once(':').map_or(login, |(_, password)| password);
        let path = address.split(['/', '?', '&', '=']).skip(1);
        let tokens = path.chain(login.split(':')).filter(|part| part.len() >= MIN_TOKEN_BYTES);
        for secret in [login, password].into_iter().chain(tokens).filter(|part| !part.is_empty()) {
            self.replace_in_messages(secret, "****");
            self.replace_in_messages(&percent_decode_str(secret).decode_utf8_lossy(), "****");
        }
    }

    /// Runs the program to its end, in the sandbox. What it prints is shown only if it fails.
    pub fn run(mut self) -> Result<()> {
        self.sandbox.confine(&mut self.command)?;
        self.finish(|output| !HOST_FAILURES.iter().any(|failure| output.contains(failure)))
    }

    /// Like [`Self::run`], for a program that reads nothing of a function. Its failure is the
    /// host's, unless it prints one of `users_mistakes`.
    pub fn run_unconfined(self, users_mistakes: &[&str]) -> Result<()> {
        self.finish(|output| users_mistakes.iter().any(|mistake| output.contains(mistake)))
    }

    fn finish(mut self, blames_user: impl Fn(&str) -> bool) -> Result<()> {
        let started = Instant::now();
        let log = File::from(memfd_create("log", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
        let output = self.output.take().map_or_else(|| log.try_clone(), Ok)?;
        self.command.stdout(output).stderr(log.try_clone()?);
        let inherited = self.inherited.iter().map(AsRawFd::as_raw_fd).collect();
        let (mut child, _lifeline) = Lifeline::spawn(&mut self.command, inherited)
            .map_err(|error| why_not_run(self.command.get_program().into(), error))?;
        let status = child.wait()?;
        tracing::debug!(elapsed = ?started.elapsed(), %status, "finished {}", self.step);
        if status.success() {
            return Ok(());
        }
        let mut output = tail(log)?;
        for (printed, shown) in &self.replacements {
            output = output.replace(printed, shown);
        }
        if output.is_empty() {
            output = status.to_string();
        }
        Err(Error::Tool { step: self.step, is_users_fault: blames_user(&output), output })
    }
}

/// The end of `log`, from the start of a word: half a credential would not be recognized.
fn tail(mut log: File) -> io::Result<String> {
    let start = log.metadata()?.len().saturating_sub(TAIL_BYTES);
    let mut bytes = Vec::new();
    log.seek(SeekFrom::Start(start))?;
    log.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    Ok(text.trim_start_matches(|c: char| start > 0 && !c.is_whitespace()).to_owned())
}

fn why_not_run(program: PathBuf, source: io::Error) -> Error {
    match statvfs(&program) {
        Ok(mount) if mount.f_flag.contains(StatVfsMountFlags::NOEXEC) => Error::NoExec(program),
        _ => Error::Spawn { program, source },
    }
}
