//! `quickthaw-run`: `quickthaw run` in a binary of its own.
//!
//! On a cold disk, the launcher has to be read before it can help. This one leaves the rest out.

#[expect(dead_code, reason = "a launch prints nothing but warnings")]
mod output;
#[path = "launch/run.rs"]
mod run;
mod verbose;

use clap::Parser;

/// Run a program: learn its launch the first time, and accelerate it from then on
#[derive(Debug, Parser)]
#[command(name = "quickthaw-run", version)]
struct Cli {
    #[command(flatten)]
    run: run::Run,
    #[command(flatten)]
    verbose: verbose::Verbose,
}

fn main() -> std::process::ExitCode {
    let Cli { run, verbose } = Cli::parse();
    if verbose.verbose {
        verbose.log_to_stderr();
    }
    run.run()
}
