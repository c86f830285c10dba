//! A background thread that samples something until it is told to stop.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

/// Stops at once when dropped, however long its period is.
#[derive(Debug)]
pub struct Ticker<S> {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<S>>,
}

impl<S: Send + 'static> Ticker<S> {
    /// Calls `tick` now, and again after each pause that it returns, until it returns `None`.
    pub fn start(
        name: &str,
        mut state: S,
        mut tick: impl FnMut(&mut S) -> Option<Duration> + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            while let Some(pause) = tick(&mut state) {
                if stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            state
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }

    /// Stops the thread and returns its state.
    pub fn finish(mut self) -> S {
        _ = self.stop.send(());
        super::join(self.thread.take().expect("only finish and drop take the thread"))
    }
}

impl<S> Drop for Ticker<S> {
    fn drop(&mut self) {
        _ = self.stop.send(());
        self.thread.take().map(JoinHandle::join);
    }
}
