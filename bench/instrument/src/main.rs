//! The measurements of `scripts/bench` that the product has no command for.

mod burst;
mod firecracker;

use std::path::PathBuf;

use clap::Parser;
use quickthaw_functions::Event;
use quickthaw_restore::Strategy;
use quickthaw_store::{Home, Local, Name};
use quickthaw_sys::Observer;

#[derive(Debug, Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    verbose: quickthaw::verbose::Verbose,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Put a function's memory image and page accesses into a Firecracker guest with no kernel
    Stage {
        #[arg(long, env = "QUICKTHAW_HOME")]
        home: PathBuf,
        name: Name,
        /// The event to measure; the function's samples are what is recorded
        #[arg(long, value_parser = |path: &str| Event::from_file(path.as_ref()))]
        event: Event,
        /// A new directory for the snapshot
        dir: PathBuf,
    },
    /// Restore that guest in Firecracker, and have it touch those pages. Takes a step from each line
    /// of JSON on its input, and answers with a line
    Firecracker { dir: PathBuf },
    /// Restore many clones at once, and keep all of them until the last has answered. Prints
    /// JSON in the form of `quickthaw bench --json`
    Burst {
        /// The clones take these stores in turn
        #[arg(long = "home", env = "QUICKTHAW_HOME", required = true)]
        homes: Vec<PathBuf>,
        #[arg(long)]
        clones: usize,
        #[command(flatten)]
        trial: Trial,
    },
}

#[derive(Debug, clap::Args)]
struct Trial {
    name: Name,
    #[arg(required = true)]
    strategies: Vec<Strategy>,
    #[arg(long, value_parser = |path: &str| Event::from_file(path.as_ref()))]
    event: Event,
    #[arg(long)]
    rounds: usize,
}

struct Warnings;

impl Observer for Warnings {
    fn warn(&self, warning: &str) {
        eprintln!("warning: {warning}");
    }
}

fn main() -> anyhow::Result<()> {
    let Cli { command, verbose } = Cli::parse();
    verbose.log_to_stderr();
    match command {
        Command::Stage { home, name, event, dir } => {
            firecracker::Stage::build(&Local::new(Home::new(home)), &name, &event, &dir)
        }
        Command::Firecracker { dir } => firecracker::serve(&dir),
        Command::Burst { homes, clones, trial } => {
            let stores: Vec<_> = homes.into_iter().map(Home::new).map(Local::new).collect();
            println!("{}", serde_json::to_string(&burst::compare(&stores, clones, &trial)?)?);
            Ok(())
        }
    }
}
