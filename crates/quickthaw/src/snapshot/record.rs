//! `quickthaw snapshot record`.

use std::ffi::OsString;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, ensure};
use quickthaw_sys::capabilities::restore_environment;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::files::Files;
use super::summary::summarize;
use crate::output;

/// Learn a profile while the snapshot is restored and used; several runs are merged
///
/// The recording ends with COMMAND, after --seconds, or on SIGINT or SIGTERM.
#[derive(Debug, clap::Args)]
pub struct Record {
    #[command(flatten)]
    files: Files,
    /// Stop after this long
    #[arg(long, conflicts_with = "command")]
    seconds: Option<u32>,
    /// A command that restores the snapshot and uses the VM; if it fails, nothing is kept
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Record {
    pub fn run(self) -> anyhow::Result<()> {
        let recording = self.files.open()?.record()?;
        if let [program, arguments @ ..] = &self.command[..] {
            let status = restore_environment(&mut Command::new(program)).args(arguments).status();
            let status = status.with_context(|| format!("cannot run {}", program.display()))?;
            ensure!(
                status.success(),
                "{} ended with {status}, so the profile stays as it was",
                program.display()
            );
        } else {
            let mut signals = Signals::new([SIGINT, SIGTERM])?;
            let (stop, stopped) = mpsc::channel();
            std::thread::spawn(move || stop.send(signals.forever().next()));
            output::note("Recording; restore the snapshot now");
            let timeout = self.seconds.map_or(Duration::MAX, |s| Duration::from_secs(s.into()));
            _ = stopped.recv_timeout(timeout);
        }
        summarize(&recording.finish()?);
        Ok(())
    }
}
