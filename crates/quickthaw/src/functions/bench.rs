//! `quickthaw bench`.

use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw::bench::{Series, Variant, compare};
use quickthaw_store::Name;

use crate::output;
use crate::progress::Progress;

/// Time ways to start a function, in shuffled rounds, each from a cold page cache
#[derive(Debug, clap::Args)]
pub struct Bench {
    /// The function's name
    name: Name,
    /// boot, warm, or a strategy as `invoke` takes it
    #[arg(value_name = "VARIANT", default_values = ["boot", "lazy", "auto", "cached"])]
    variants: Vec<Variant>,
    /// The event; take another than the recorded one [default: {}]
    #[arg(long, value_name = "FILE")]
    event: Option<PathBuf>,
    /// How often to run each variant
    #[arg(long, value_name = "N", default_value_t = 11, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Print every run, as JSON
    #[arg(long)]
    json: bool,
}

impl Bench {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let registry = super::registry()?;
        let event = super::read_event(self.event.as_deref())?;
        let comparison = compare(
            &*registry,
            &self.name,
            &event,
            &self.variants,
            self.rounds.into(),
            &Progress::default(),
        )?;
        if self.json {
            output::json(&comparison)?;
            return Ok(ExitCode::SUCCESS);
        }
        let heading =
            ["START", "MEDIAN MS", "QUARTILES", "READ MB", "MAJOR FAULTS", "MINOR FAULTS"];
        let rows = [heading.map(String::from).to_vec()]
            .into_iter()
            .chain(comparison.series.iter().map(row));
        output::table(&rows.collect::<Vec<_>>(), 1..6)?;
        if comparison.series.iter().flat_map(|series| &series.runs).any(|run| run.emulated) {
            output::line("The guest's CPU was emulated.")?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn row(series: &Series) -> Vec<String> {
    let [low, median, high] = series.quartiles(|run| run.total_ms);
    vec![
        series.variant.clone(),
        format!("{median:.1}"),
        format!("{low:.1} - {high:.1}"),
        format!("{:.1}", series.quartiles(|run| run.read_bytes as f64)[1] / 1e6),
        format!("{:.0}", series.quartiles(|run| run.major_faults as f64)[1]),
        format!("{:.0}", series.quartiles(|run| run.minor_faults as f64)[1]),
    ]
}
