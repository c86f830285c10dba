//! `quickthaw snapshot`: the toolkit for snapshots that another orchestrator made.

mod layers;
mod record;
mod serve_uffd;

use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw_snapshot::{Report, Snapshot};

use crate::output::{self, megabytes};

/// Speed up Firecracker snapshots that another orchestrator makes and restores
#[derive(Debug, clap::Args)]
pub struct Toolkit {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Record(record::Record),
    /// Make the memory file sparse and build the loading set; the contents stay the same
    Optimize(Files),
    /// Load the profile's pages into the page cache; run it beside the load call
    Prefetch(Files),
    ServeUffd(serve_uffd::ServeUffd),
    Exec(layers::Exec),
    Attach(layers::Attach),
    /// Show the sets of pages and their sizes
    Inspect {
        #[command(flatten)]
        files: Files,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Also write a page with the memory map
        #[arg(long, value_name = "FILE")]
        html: Option<PathBuf>,
    },
}

#[derive(Debug, clap::Args)]
struct Files {
    /// The snapshot's state file
    #[arg(long, value_name = "FILE")]
    state: PathBuf,
    /// The snapshot's memory file
    #[arg(long, value_name = "FILE")]
    memory: PathBuf,
    /// The folder for the profile and the loading set [default: MEMORY.quickthaw]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

impl Files {
    fn open(&self) -> Result<Snapshot, quickthaw_snapshot::Error> {
        let snapshot = Snapshot::open(&self.state, &self.memory)?;
        Ok(match &self.data {
            Some(folder) => snapshot.with_folder(folder),
            None => snapshot,
        })
    }
}

impl Toolkit {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Record(command) => command.run()?,
            Command::ServeUffd(command) => command.run()?,
            Command::Exec(command) => command.run()?,
            Command::Attach(command) => command.run()?,
            Command::Optimize(files) => summarize(&files.open()?.optimize()?),
            Command::Prefetch(files) => files.open()?.prefetch()?.wait(),
            Command::Inspect { files, json, html } => {
                let report = files.open()?.inspect()?;
                if let Some(path) = html {
                    fs_err::write(path, report.to_html())?;
                }
                if json { output::json(&report) } else { output::table(&rows(&report), 1..2) }?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn summarize(report: &Report) {
    report.warnings.iter().for_each(output::warning);
    let (stored, memory) = (megabytes(report.stored_bytes), megabytes(report.memory_bytes));
    let profile = report.recorder.as_ref().map_or("there is no profile yet".into(), |recorder| {
        format!(
            "{} to load, from {} runs, recorded with {recorder}",
            megabytes(report.loading_bytes),
            report.runs
        )
    });
    output::note(format_args!("{stored} stored for {memory} of memory; {profile}"));
}

fn rows(report: &Report) -> Vec<Vec<String>> {
    let sizes = [
        ("memory", report.memory_bytes),
        ("stored", report.stored_bytes),
        ("loading set", report.loading_bytes),
        ("cold set", report.cold_bytes),
        ("released set", report.released_bytes),
        ("unused set", report.unused_bytes),
    ];
    let facts = [
        ("runs", report.runs.to_string()),
        ("recorder", report.recorder.clone().unwrap_or("none".into())),
        ("optimized", if report.optimized { "yes" } else { "no" }.into()),
    ];
    let rows = sizes.map(|(label, bytes)| (label, megabytes(bytes))).into_iter().chain(facts);
    rows.map(|(label, value)| vec![label.into(), value]).collect()
}
