//! A VMM's process: it cannot outlive us, and its last output explains its failures.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use quickthaw_sys::capabilities::restore_environment;
use quickthaw_sys::{Lifeline, Ticker, lock, pidfd};
use rustix::process::{self, Signal, WaitId, WaitIdOptions};

use crate::Error;

/// How long a VMM may take to answer a command.
pub(crate) const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

/// The same for writing a snapshot, which copies all of memory.
pub(crate) const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(1200);

/// A guest can write to its console without end, so only this much is kept.
const OUTPUT_BYTES: usize = 4096;

#[derive(Debug, Default)]
struct Output {
    tail: VecDeque<u8>,
    total: usize,
    ended: bool,
}

#[derive(Debug, Default)]
struct Console {
    output: Mutex<Output>,
    changed: Condvar,
}

/// Dropping it kills the process and waits for it.
#[derive(Debug)]
pub struct Process {
    name: &'static str,
    id: u32,
    /// Signals and waits go through this, so that they never reach a later owner of the id.
    handle: Arc<OwnedFd>,
    console: Arc<Console>,
    input: PipeWriter,
    _lifeline: Lifeline,
}

impl Process {
    pub fn spawn(
        name: &'static str,
        mut command: Command,
        inherited: &[BorrowedFd<'_>],
    ) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let (stdin, input) = io::pipe()?;
        // Its own group keeps Ctrl-C for us, so that we decide how it ends.
        command.stdin(stdin).stdout(writer.try_clone()?).stderr(writer).process_group(0);
        restore_environment(&mut command);
        let inherited = inherited.iter().map(AsRawFd::as_raw_fd).collect();
        let (child, lifeline) = Lifeline::spawn(&mut command, inherited).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot start {name}: {error}"))
        })?;
        tracing::debug!(pid = child.id(), program = ?command.get_program(), "started {name}");
        let handle = Arc::new(pidfd(child.id())?);
        let console = Arc::<Console>::default();
        let process = Self {
            name,
            id: child.id(),
            handle,
            console: console.clone(),
            input,
            _lifeline: lifeline,
        };
        std::thread::Builder::new().name("console".into()).spawn(move || console.drain(reader))?;
        Ok(process)
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn is_running(&self) -> bool {
        !self.console.lock().ended
    }

    pub fn kill(&self) {
        // This fails only if the process has ended.
        _ = process::pidfd_send_signal(&*self.handle, Signal::KILL);
    }

    /// Stops or continues all its threads. Unlike a VMM's own pause, that leaves the guest's clocks
    /// running, and its connections as they are.
    pub fn set_frozen(&self, is_frozen: bool) {
        let signal = if is_frozen { Signal::STOP } else { Signal::CONT };
        // This fails only if the process has ended.
        _ = process::pidfd_send_signal(&*self.handle, signal);
    }

    /// Kills the process after `timeout`, unless the result is dropped first.
    pub(crate) fn watchdog(&self, timeout: Duration) -> io::Result<Ticker<bool>> {
        let handle = self.handle.clone();
        Ticker::start("watchdog", false, move |overdue| {
            if std::mem::replace(overdue, true) {
                tracing::debug!(?timeout, "killing a VMM that is overdue");
                _ = process::pidfd_send_signal(&*handle, Signal::KILL);
            }
            Some(timeout)
        })
    }

    /// Repeats `attempt` each time that the process prints something, until it succeeds.
    pub(crate) fn retry_on_output<T>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        let deadline = Instant::now() + timeout;
        loop {
            let seen = self.console.lock().total;
            let failure = match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() || self.console.wait(left, |output| output.total > seen).total == seen
            {
                return Err(failure);
            }
        }
    }

    /// Types `input` on the guest's console, and waits until `parse` accepts the output after that.
    pub fn ask<T>(
        &self,
        input: &[u8],
        timeout: Duration,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<T> {
        // With no input, the answer may be there already.
        let before = if input.is_empty() { 0 } else { self.console.lock().total };
        (&self.input).write_all(input)?;
        self.retry_on_output(timeout, || {
            let mut output = self.console.lock();
            let old = output.tail.len().saturating_sub(output.total - before);
            parse(&output.tail.make_contiguous()[old..])
                .ok_or_else(|| io::Error::other("the guest does not answer on its console"))
        })
    }

    /// The last that the VMM and the guest's console printed. Gives a dying process a moment.
    pub fn last_output(&self) -> String {
        let mut output = self.console.wait(Duration::from_millis(200), |_| false);
        String::from_utf8_lossy(output.tail.make_contiguous()).replace('\r', "")
    }

    pub fn failure(&self, cause: impl Display) -> Error {
        Error::Vmm { vmm: self.name, cause: cause.to_string(), output: self.last_output() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let wait = || process::waitid(WaitId::PidFd(self.handle.as_fd()), WaitIdOptions::EXITED);
        // A tracer that saw the process end has reaped it already.
        _ = rustix::io::retry_on_intr(wait);
    }
}

impl Console {
    fn lock(&self) -> MutexGuard<'_, Output> {
        lock(&self.output)
    }

    fn wait(&self, timeout: Duration, done: impl Fn(&Output) -> bool) -> MutexGuard<'_, Output> {
        let waiting = |output: &mut Output| !output.ended && !done(output);
        let waited = self.changed.wait_timeout_while(self.lock(), timeout, waiting);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn drain(&self, mut reader: PipeReader) {
        let mut buffer = [0; 1024];
        loop {
            let count = match reader.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.unwrap_or(0),
            };
            let mut output = self.lock();
            output.tail.extend(&buffer[..count]);
            let excess = output.tail.len().saturating_sub(OUTPUT_BYTES);
            output.tail.drain(..excess);
            output.total += count;
            output.ended = count == 0;
            self.changed.notify_all();
            if output.ended {
                return;
            }
        }
    }
}
