//! `--verbose`: debug events on stderr, which say why a start was slow.

use std::io;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::time::uptime;
use tracing_subscriber::prelude::*;

#[derive(Debug, clap::Args)]
pub struct Verbose {
    /// Say on stderr what each step does and takes, and why any speed-up is not used
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

impl Verbose {
    /// Without the flag only warnings are shown, and any other event costs one comparison.
    pub fn log_to_stderr(&self) {
        let level = if self.verbose { Level::DEBUG } else { Level::WARN };
        let lines = tracing_subscriber::fmt::layer().with_timer(uptime()).with_writer(io::stderr);
        let ours = Targets::new().with_target("quickthaw", level);
        tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(ours).init();
    }
}
