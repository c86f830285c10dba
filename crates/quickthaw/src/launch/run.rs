//! `quickthaw run`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, ValueEnum};
use quickthaw::verbose::Verbose;
use quickthaw_launch::launch::{self, Doubt, Options};
use quickthaw_launch::program::Program;
use quickthaw_launch::record::Limits;
use quickthaw_launch::store::Store;
use quickthaw_sys::OrLog;

use crate::output;

/// The name under which the launcher hands a command line over.
pub const LAUNCHER: &str = "quickthaw-run";

/// Run a program: learn its launch the first time, and accelerate it from then on
#[derive(Debug, Parser)]
#[command(name = LAUNCHER, version)]
pub struct Launcher {
    #[command(flatten)]
    pub run: Run,
    #[command(flatten)]
    pub verbose: Verbose,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Review {
    Files,
    Job,
}

/// Run a program: learn its launch the first time, and accelerate it from then on
#[derive(Debug, Args)]
pub struct Run {
    /// Keep the profile in this file, for example to ship it in an image
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// Forget what was learned, and record this launch
    #[arg(long)]
    record: bool,
    /// End a recording after this long
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    record_for: Duration,
    /// End a recording when the program has used no new page for this long
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    quiet_for: Duration,
    /// Load in physical order before the program starts; for spinning disks
    #[arg(long)]
    sorted: bool,
    /// For the launcher's helper: check the program's profile, and run nothing
    #[arg(long, hide = true)]
    review: Option<Review>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

impl Run {
    /// Returns only if the program cannot be started, with the status that a shell would give.
    pub fn run(self) -> ExitCode {
        let program = Program { command: self.command };
        let options = Options {
            store: quickthaw_sys::locate_home()
                .or_log("find the store")
                .map(|home| Store::in_home(&home)),
            profile: self.profile,
            record_afresh: self.record,
            sorted: self.sorted,
            limits: Limits { longest: self.record_for, quiet: self.quiet_for },
        };
        if let Some(review) = self.review {
            let doubt = if matches!(review, Review::Job) { Doubt::Job } else { Doubt::Files };
            launch::review(&program, &options, doubt);
            return ExitCode::SUCCESS;
        }
        let prepare = || launch::prepare(&program, options).err();
        // Not even a bug of ours may stop the launch.
        if let Ok(Some(warning)) = panic::catch_unwind(AssertUnwindSafe(prepare)) {
            output::warning(format!("quickthaw: {warning}").replace('\n', "\\n"));
        }
        tracing::debug!(program = ?program.command[0], "becoming the program");
        let error = program.exec();
        output::note(format_args!("error: cannot run {}: {error}", program.command[0].display()));
        ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|&seconds| seconds > 0.0 && seconds <= 3600.0);
    seconds.map(Duration::from_secs_f64).ok_or("expected a number above 0 and at most 3600")
}
