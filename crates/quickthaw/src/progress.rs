//! Steps, warnings and function logs, on stderr.

use std::io::{IsTerminal, Write};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use quickthaw_sys::{Observer, lock};

use crate::output;

/// A line without an end is shown once it is this long.
const MAX_LINE_BYTES: usize = 64 << 10;

/// On a terminal, the running step has a spinner and a clock. Elsewhere each step is a line.
#[derive(Debug, Default)]
pub struct Progress(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    spinner: Option<ProgressBar>,
    /// Log output that waits for the end of its line.
    partial: Vec<u8>,
}

impl Progress {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Ends the running step, and shows what is left of the log.
    pub fn finish(&self) {
        let mut state = self.state();
        state.flush();
        if let Some(spinner) = state.spinner.take() {
            spinner.finish_and_clear();
            output::note(format_args!(
                "{} ({:.1} s)",
                spinner.message(),
                spinner.elapsed().as_secs_f64()
            ));
        }
    }
}

impl State {
    fn show(&self, text: &str) {
        let print = || drop(std::io::stderr().write_all(output::inert(text).as_bytes()));
        self.spinner.as_ref().map_or_else(print, |spinner| spinner.suspend(print));
    }

    /// AWS's clients separate the lines of one entry with carriage returns.
    fn show_log(&self, bytes: &[u8]) {
        self.show(&String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace('\r', "\n"));
    }

    fn flush(&mut self) {
        if !self.partial.is_empty() {
            self.partial.push(b'\n');
            self.show_log(&self.partial);
            self.partial.clear();
        }
    }
}

impl Observer for Progress {
    fn step(&self, what: &str) {
        self.finish();
        if !std::io::stderr().is_terminal() {
            return output::note(what);
        }
        let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})")
            .expect("the template is valid");
        let spinner =
            ProgressBar::new_spinner().with_style(style).with_message(output::inert(what));
        spinner.enable_steady_tick(Duration::from_millis(200));
        self.state().spinner = Some(spinner);
    }

    fn warn(&self, warning: &str) {
        let mut state = self.state();
        state.flush();
        state.show(&format!("warning: {warning}\n"));
    }

    fn log(&self, text: &[u8]) {
        let mut state = self.state();
        state.partial.extend(text);
        if let Some(last) = state.partial.iter().rposition(|&byte| byte == b'\n') {
            state.show_log(&state.partial[..=last]);
            state.partial.drain(..=last);
        }
        if state.partial.len() > MAX_LINE_BYTES {
            state.flush();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.finish();
    }
}
