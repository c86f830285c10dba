//! `quickthaw invoke`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::anyhow;
use quickthaw::measure::{Options, invoke};
use quickthaw_restore::Strategy;
use quickthaw_store::Name;
use quickthaw_sys::Observer;

use super::remote::Remote;
use crate::output;
use crate::progress::Progress;

/// Restore a function from its snapshot, give it one event, and print its result
#[derive(Debug, clap::Args)]
pub struct Invoke {
    /// The function's name
    name: Name,
    /// The event, as a JSON file or '-' for standard input [default: {}]
    #[arg(long, value_name = "FILE")]
    event: Option<PathBuf>,
    /// auto, lazy, cached, reap, faasnap or snapbpf, optionally followed by ,SETTING=VALUE
    #[arg(long, default_value_t, conflicts_with = "remote")]
    strategy: Strategy,
    /// Evict the function's files from the page cache first, and check that they are gone
    #[arg(long, conflicts_with = "remote")]
    cold: bool,
    /// Boot the function, and do not use its snapshot
    #[arg(long, conflicts_with_all = ["strategy", "remote"])]
    boot: bool,
    /// Write times, bytes read and page faults to this file, as JSON
    #[arg(long, value_name = "FILE", conflicts_with = "remote")]
    report: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

impl Invoke {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let event = super::read_event(self.event.as_deref())?;
        if let Some(client) = self.remote.client()? {
            let (answer, log) = client.invoke(&self.name, &event)?;
            Progress::default().log(&log);
            print_result(&answer.map_err(|error| anyhow!("the function failed: {error}"))?)?;
            return Ok(ExitCode::SUCCESS);
        }
        // A report that cannot be written should fail before the function has run.
        let report_file = self.report.map(fs_err::File::create).transpose()?;
        let options = Options { strategy: self.strategy, cold: self.cold, boot: self.boot };
        let progress = Progress::default();
        let invoked = invoke(&*super::registry()?, &self.name, event, options, &progress)?;
        progress.finish();
        let tell = || {
            if let Ok(result) = &invoked.answer {
                print_result(result)?;
            }
            if let Some(mut file) = report_file {
                writeln!(file, "{}", serde_json::to_string_pretty(&invoked.report)?)?;
            }
            anyhow::Ok(())
        };
        // A server with a volume is paused even if its answer cannot be printed.
        let told = tell();
        let answer = invoked.finish(&progress);
        told?;
        answer.map_err(|error| anyhow!("the function failed: {error}"))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Text ends with a newline. Anything else goes out exactly as it is.
fn print_result(result: &[u8]) -> std::io::Result<()> {
    match str::from_utf8(result) {
        _ if std::io::stdout().is_terminal() => {
            output::line(output::inert(String::from_utf8_lossy(result).trim_end()))
        }
        Ok(text) if !text.ends_with('\n') => output::line(text),
        _ => output::bytes(result),
    }
}
