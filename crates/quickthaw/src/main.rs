//! The command line: parse, call, print.

mod doctor;
mod functions;
mod launch;
mod output;
mod progress;
mod reference;
mod report;
mod snapshot;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  quickthaw deploy hello examples/hello --event examples/hello/sample.json
  quickthaw invoke hello --cold --event examples/hello/event.json
  quickthaw run -- python3 -c 'import asyncio'";

const REFERENCE: &str = "\
Environment:
  QUICKTHAW_HOME    The store: the folder with all state [default: ~/.local/share/quickthaw]
  QUICKTHAW_TOKEN   The daemon's secret [default: generated into QUICKTHAW_HOME/token]
  QUICKTHAW_REMOTE  A daemon to use in place of the local store
  QUICKTHAW_STORE   s3://BUCKET[/PREFIX], where a fleet shares its functions
  QUICKTHAW_JAIL    UID:GID, to run Firecracker under its jailer
  QUICKTHAW_CACHE_MB, QUICKTHAW_LEARNT_MB
                    The bounds of the builds' cache and of the toolkit's data [default: 10000]
  FIRECRACKER, JAILER, QEMU
                    The binaries to use in place of those on PATH

Exit status:
  0 for success, 1 for a failure (a function's too), and 2 for wrong usage.
  `run` and `snapshot exec` give the status of their program.";

/// Warm-start speed from a cold disk, for microVM snapshots and ordinary programs.
#[derive(Debug, Parser)]
#[command(name = "quickthaw", version, after_help = EXAMPLES)]
#[command(after_long_help = format!("{EXAMPLES}\n\n{REFERENCE}"))]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    verbose: quickthaw::verbose::Verbose,
}

#[derive(Debug, Subcommand)]
enum Command {
    Doctor(doctor::Doctor),
    Deploy(Box<functions::deploy::Deploy>),
    Invoke(functions::invoke::Invoke),
    List(functions::inspect::List),
    Inspect(functions::inspect::Inspect),
    Delete(functions::delete::Delete),
    #[command(subcommand)]
    Volume(functions::volume::VolumeCommand),
    Bench(functions::bench::Bench),
    Serve(functions::serve::Serve),
    Rollback(functions::rollback::Rollback),
    Repair(functions::repair::Repair),
    Logs(functions::logs::Logs),
    Gc(functions::gc::Gc),
    Snapshot(snapshot::Toolkit),
    Run(launch::run::Run),
    #[command(subcommand)]
    Program(launch::ProgramCommand),
    Completions(reference::Completions),
    Man(reference::Man),
}

fn main() -> ExitCode {
    let Cli { command, verbose } = parse();
    match command {
        // The daemon has a log of its own, in JSON.
        Command::Serve(_) => {}
        // A launch has no warnings of that kind, and no time to spare.
        Command::Run(_) if !verbose.verbose => {}
        _ => verbose.log_to_stderr(),
    }
    run(command, verbose.verbose).unwrap_or_else(|error| report::failure(&error))
}

fn parse() -> Cli {
    if std::env::args_os().next().is_none_or(|name| name != launch::run::LAUNCHER) {
        return Cli::parse();
    }
    let launch::run::Launcher { run, verbose } = Parser::parse();
    Cli { command: Command::Run(run), verbose }
}

fn run(command: Command, is_verbose: bool) -> anyhow::Result<ExitCode> {
    match command {
        Command::Doctor(command) => command.run(),
        Command::Deploy(command) => command.run(),
        Command::Invoke(command) => command.run(),
        Command::List(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Delete(command) => command.run(),
        Command::Volume(command) => command.run(),
        Command::Bench(command) => command.run(),
        Command::Serve(command) => command.run(is_verbose),
        Command::Rollback(command) => command.run(),
        Command::Repair(command) => command.run(),
        Command::Logs(command) => command.run(),
        Command::Gc(command) => command.run(),
        Command::Snapshot(command) => command.run(),
        Command::Run(command) => Ok(command.run()),
        Command::Program(command) => command.run(),
        Command::Completions(command) => command.run(),
        Command::Man(command) => command.run(),
    }
}
