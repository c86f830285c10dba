//! The measurements of `scripts/bench` that the product has no command for. Each prints JSON in the
//! form of `quickthaw bench --json`.

mod burst;
mod replay;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use quickthaw_functions::Event;
use quickthaw_restore::Strategy;
use quickthaw_store::{Home, Local, Name};
use quickthaw_sys::Observer;

#[derive(Debug, Parser)]
enum Command {
    /// Touch a real guest's pages natively, through each strategy's mappings and loader
    Replay {
        #[arg(long, env = "QUICKTHAW_HOME")]
        home: PathBuf,
        #[command(flatten)]
        trial: Trial,
    },
    /// Restore many clones at once, and keep all of them until the last has answered
    Burst {
        /// The clones take these stores in turn
        #[arg(long = "home", env = "QUICKTHAW_HOME", required = true)]
        homes: Vec<PathBuf>,
        #[arg(long)]
        clones: usize,
        #[command(flatten)]
        trial: Trial,
    },
    /// The process that stands where a VMM would
    #[command(hide = true)]
    Toucher(replay::toucher::Toucher),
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

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn main() -> anyhow::Result<()> {
    let json = match Command::parse() {
        Command::Replay { home, trial } => {
            serde_json::to_string(&replay::compare(&Local::new(Home::new(home)), &trial)?)
        }
        Command::Burst { homes, clones, trial } => {
            let stores: Vec<_> = homes.into_iter().map(Home::new).map(Local::new).collect();
            serde_json::to_string(&burst::compare(&stores, clones, &trial)?)
        }
        Command::Toucher(toucher) => return toucher.run(),
    };
    println!("{}", json?);
    Ok(())
}
