//! `quickthaw snapshot list` and `prune`: names, and the data that `--learn` has stored.

use std::time::Duration;

use quickthaw_snapshot::{Learned, Names, Presence};
use serde_json::to_value;

use super::named;
use crate::output::{self, megabytes};

const DAY_SECONDS: u64 = 24 * 3600;

/// List the named snapshots, and the data that --learn has stored
#[derive(Debug, clap::Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub fn run(self) -> anyhow::Result<()> {
        let all = Learned::list()?;
        let names = Names::open_if_used()?.map_or(Ok(Vec::new()), |names| names.list())?;
        if self.json {
            let entries = names.iter().map(to_value).chain(all.iter().map(to_value));
            return Ok(output::json(&entries.collect::<Result<Vec<_>, _>>()?)?);
        }
        if !names.is_empty() {
            named::print_all(&names)?;
            if all.is_empty() {
                return Ok(());
            }
            output::line("")?;
        }
        all.iter().filter_map(|learned| learned.failure.as_ref()).for_each(output::warning);
        let head = ["SNAPSHOT", "SIZE", "DAYS UNUSED", "MEMORY FILE"].map(String::from).to_vec();
        let rows: Vec<_> = [head].into_iter().chain(all.iter().map(row)).collect();
        Ok(output::table(&rows, 1..3)?)
    }
}

fn row(learned: &Learned) -> Vec<String> {
    vec![
        format!("{:?}", learned.snapshot).to_lowercase(),
        megabytes(learned.stored_bytes),
        (learned.unused_seconds / DAY_SECONDS).to_string(),
        learned.memory.clone().unwrap_or("-".into()),
    ]
}

/// Remove the learned data of snapshots that are gone, and the pages that no name needs
///
/// Their descendants then have no profile to start from, and are recorded anew.
#[derive(Debug, clap::Args)]
pub struct Prune {
    /// Instead, remove what no restore has used for this many days, wherever its snapshot is
    #[arg(long, value_name = "DAYS")]
    unused_for: Option<u32>,
    /// How long a bucket keeps a deleted or replaced snapshot, for the VMs that still fetch from it
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    grace: u32,
}

impl Prune {
    pub fn run(self) -> anyhow::Result<()> {
        if let Some(names) = Names::open_if_used()? {
            let pages = names.collect(Duration::from_secs(self.grace.into()))?;
            output::note(format_args!("Removed {} that no name needs", megabytes(pages.bytes)));
        }
        let is_unwanted = |learned: &Learned| match self.unused_for {
            Some(days) => learned.unused_seconds / DAY_SECONDS >= days.into(),
            None => learned.snapshot == Presence::Gone,
        };
        let mut freed = Vec::new();
        for learned in Learned::list()?.into_iter().filter(is_unwanted) {
            if learned.remove()? {
                freed.push(learned.stored_bytes);
            } else {
                output::warning(format_args!(
                    "{} is in use, so it stays",
                    learned.folder.display()
                ));
            }
        }
        let size = megabytes(freed.iter().sum());
        output::note(format_args!("Removed the data of {} snapshots, {size}", freed.len()));
        Ok(())
    }
}
