//! `quickthaw program measure`.

use std::ffi::OsString;
use std::io;
use std::time::Duration;

use clap::Args;
use quickthaw_launch::measure::{Experiment, Start};
use quickthaw_launch::program::Program;
use quickthaw_launch::timeline::{Slice, Timeline};
use quickthaw_prefetch::cache;
use serde::Serialize;

use crate::output;

const LABELS: [&str; 3] = ["cold", "warm", "accelerated"];
const CHART_COLUMNS: u32 = 60;
const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

#[derive(Debug, Args)]
pub struct Measure {
    /// Launches of each kind
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Drop the whole machine's page, dentry and inode caches, not just the program's pages (root)
    #[arg(long)]
    drop_caches: bool,
    /// Also draw CPU and disk activity over one launch of each kind
    #[arg(long, conflicts_with = "json")]
    timeline: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A program that exits by itself, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

#[derive(Serialize)]
struct Report {
    cold: Times,
    warm: Times,
    accelerated: Times,
    /// Absent if the cold launches were not clearly slower than the warm ones.
    penalty_removed: Option<f64>,
    evicted_share: f64,
}

#[derive(Serialize)]
struct Times {
    median_ms: f64,
    min_ms: f64,
    max_ms: f64,
}

impl Times {
    fn of(mut times: Vec<Duration>) -> Self {
        times.sort();
        let ms = |index: usize| times[index].as_secs_f64() * 1e3;
        let last = times.len() - 1;
        let median_ms = ms(last / 2).midpoint(ms(last.div_ceil(2)));
        Self { median_ms, min_ms: ms(0), max_ms: ms(last) }
    }
}

impl Measure {
    pub fn run(self) -> anyhow::Result<()> {
        output::note("Learning the launch");
        let program = Program { command: self.command };
        let quickthaw = std::env::current_exe()?;
        let experiment = Experiment::prepare(program, &quickthaw, self.drop_caches)?;
        let mut times = [const { Vec::new() }; 3];
        for round in 1..=self.rounds {
            output::note(format_args!("Round {round} of {}", self.rounds));
            for (start, times) in Start::ALL.into_iter().zip(&mut times) {
                times.push(experiment.time(start)?);
            }
        }
        let [cold, warm, accelerated] = times.map(Times::of);
        let penalty_removed = (cold.min_ms > warm.median_ms)
            .then(|| (cold.median_ms - accelerated.median_ms) / (cold.median_ms - warm.median_ms));
        let evicted_share = experiment.evicted_share;
        let report = Report { cold, warm, accelerated, penalty_removed, evicted_share };
        if self.json {
            return Ok(output::json(&report)?);
        }
        report.print(self.drop_caches)?;
        if evicted_share < 0.5 {
            output::hint("pages stay in memory while another process maps them; end that first");
        }
        if cache::host_takes_free_memory() {
            output::hint(
                "this VM hands free memory back to its host, so memory was touched before each \
                 launch; after idle time, the launcher gains less and can lose",
            );
        }
        if self.timeline {
            let timelines = Start::ALL.into_iter().map(|start| experiment.watch(start));
            draw(&timelines.collect::<Result<Vec<_>, _>>()?)?;
        }
        Ok(())
    }
}

impl Report {
    fn print(&self, metadata_cold: bool) -> io::Result<()> {
        let mut rows = vec![["START", "MEDIAN MS", "MIN MS", "MAX MS"].map(String::from).to_vec()];
        for (label, times) in LABELS.iter().zip([&self.cold, &self.warm, &self.accelerated]) {
            let cells = [times.median_ms, times.min_ms, times.max_ms].map(|t| format!("{t:.1}"));
            rows.push([label.to_string()].into_iter().chain(cells).collect());
        }
        output::table(&rows, 1..4)?;
        output::line(match self.penalty_removed {
            Some(share) => format!("\nPenalty removed: {:.0}%", share * 100.0),
            None => "\nPenalty removed: unknown; cold was not clearly slower than warm".into(),
        })?;
        output::line(format_args!(
            "Cold means {:.0}% of the program's pages evicted, with dentries and inodes {}.",
            self.evicted_share * 100.0,
            if metadata_cold { "dropped too" } else { "still cached" }
        ))
    }
}

/// All launches share one time axis and one scale.
fn draw(timelines: &[Timeline]) -> io::Result<()> {
    let step = timelines.iter().map(Timeline::length).max().unwrap_or_default() / CHART_COLUMNS;
    let launches: Vec<_> = timelines.iter().map(|timeline| timeline.slices(step)).collect();
    let cores = std::thread::available_parallelism()?.get() as f64;
    let peak = |value: fn(&Slice) -> f64| launches.iter().flatten().map(value).fold(1.0, f64::max);
    let cpu = peak(|slice| slice.busy_cores).min(cores);
    let disk = peak(|slice| slice.bytes_per_second);
    for (label, slices) in LABELS.iter().zip(&launches) {
        let cpu: String = slices.iter().map(|slice| bar(slice.busy_cores / cpu)).collect();
        let disk: String = slices.iter().map(|slice| bar(slice.bytes_per_second / disk)).collect();
        output::line(format_args!("\n{label:<11}  CPU  |{cpu}|\n{:<11}  disk |{disk}|", ""))?;
    }
    output::line(format_args!(
        "\nA column is {step:.1?}. A full bar is {cpu:.1} busy cores or {:.0} MB/s, machine-wide.",
        disk / 1e6
    ))
}

/// Any activity at all shows.
fn bar(share: f64) -> char {
    BARS[(0..8).filter(|&eighths| share * 8.0 > f64::from(eighths)).count()]
}
