//! `quickthaw snapshot`: the toolkit for snapshots that another orchestrator made.

mod files;
mod layers;
mod learned;
mod named;
mod record;
mod serve_uffd;
mod summary;

use std::path::PathBuf;
use std::process::ExitCode;

use self::files::{Files, NameOrFiles};
use self::summary::{last_restore, rows, summarize, wait_for};
use crate::output;

/// Speed up Firecracker snapshots that another orchestrator makes and restores
#[derive(Debug, clap::Args)]
pub struct Toolkit {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Record(record::Record),
    /// Make the memory file sparse and write the packed copy; the contents stay the same
    Optimize(Files),
    /// Load the profile's pages into the page cache; run it beside the load call
    Prefetch(Files),
    ServeUffd(serve_uffd::ServeUffd),
    Exec(layers::Exec),
    Attach(layers::Attach),
    Save(named::Save),
    Checkout(named::Checkout),
    /// Write a named snapshot as plain, whole files, for a stock Firecracker
    Export(named::Target),
    Delete(named::Delete),
    List(learned::List),
    Prune(learned::Prune),
    /// Show a named snapshot, or the sets of pages of a snapshot's files
    Inspect {
        #[command(flatten)]
        snapshot: NameOrFiles,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Also write a page with the memory map
        #[arg(long, value_name = "FILE", conflicts_with = "name")]
        html: Option<PathBuf>,
    },
}

impl Toolkit {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Record(command) => command.run()?,
            Command::ServeUffd(command) => command.run()?,
            Command::Exec(command) => command.run()?,
            Command::Attach(command) => command.run()?,
            Command::Save(command) => command.run()?,
            Command::Checkout(command) => command.run()?,
            Command::Export(target) => target.export()?,
            Command::Delete(command) => command.run()?,
            Command::List(command) => command.run()?,
            Command::Prune(command) => command.run()?,
            Command::Optimize(files) => summarize(&files.open()?.optimize()?),
            Command::Prefetch(files) => wait_for(files.open()?.prefetch()?),
            Command::Inspect { snapshot: NameOrFiles { name: Some(name), .. }, json, .. } => {
                named::inspect(&name, json)?;
            }
            Command::Inspect { snapshot, json, html } => {
                let report = snapshot.files().open()?.inspect()?;
                if let Some(path) = html {
                    fs_err::write(path, report.to_html())?;
                }
                if json {
                    output::json(&report)?;
                } else {
                    output::table(&rows(&report), 1..2)?;
                    for line in report.plan.iter().chain(&last_restore(&report)) {
                        output::line(format_args!("- {line}"))?;
                    }
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
