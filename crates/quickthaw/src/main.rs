//! The command line: parse, call, print.

mod home;
mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Warm-start speed from a cold disk, for microVM snapshots and ordinary programs.
#[derive(Debug, Parser)]
#[command(name = "quickthaw", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {}

fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|error| output::report(&error))
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {}
}
