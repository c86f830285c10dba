//! `quickthaw list` and `quickthaw inspect`.

use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw_functions::inspect::{Details, details};
use quickthaw_store::manifest::OUTDATED;
use quickthaw_store::{Name, Summary};

use super::remote::Remote;
use crate::output::{self, megabytes};
use crate::progress::Progress;

/// List the deployed functions
#[derive(Debug, clap::Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

impl List {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let summaries = match self.remote.client()? {
            Some(client) => client.list()?,
            None => local_summaries()?,
        };
        for summary in summaries.iter().filter(|summary| summary.outdated) {
            output::warning(format_args!("{}: {OUTDATED}", summary.name));
        }
        if self.json {
            output::json(&summaries)?;
        } else if summaries.is_empty() {
            output::note("No functions are deployed");
        } else {
            let heading =
                ["NAME", "VERSION", "MEMORY", "VMM", "HANDLER"].map(String::from).to_vec();
            let row = |s: &Summary| {
                vec![
                    s.name.to_string(),
                    s.version.to_string(),
                    format!("{} MiB", s.memory_mib),
                    vmm(s),
                    s.handler.clone(),
                ]
            };
            output::table(
                &[heading].into_iter().chain(summaries.iter().map(row)).collect::<Vec<_>>(),
                1..3,
            )?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn local_summaries() -> anyhow::Result<Vec<Summary>> {
    let catalog = super::registry()?.catalog(None, usize::MAX, &Progress::default())?;
    Ok(catalog.into_iter().filter_map(|listing| Some(listing.current?.summary)).collect())
}

fn vmm(summary: &Summary) -> String {
    format!("{}{}", summary.vmm, if summary.emulated { " (emulated)" } else { "" })
}

/// Show a function's snapshot, its profile, and what `auto` chose and why
#[derive(Debug, clap::Args)]
pub struct Inspect {
    /// The function's name
    name: Name,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write a page with the memory map and a restore's timeline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Read every stored byte, and check it against its checksum
    #[arg(long, conflicts_with = "remote")]
    verify: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Inspect {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.remote.client()?;
        let details = match &client {
            Some(client) => client.inspect(&self.name)?,
            None => {
                let version = super::registry()?.open(&self.name, None)?;
                if self.verify {
                    version.verify()?;
                }
                if self.html.is_some() {
                    version.complete()?;
                }
                details(&version)?
            }
        };
        details.warnings.iter().for_each(output::warning);
        if let Some(path) = self.html {
            let page = client.map(|client| client.memory_map(&self.name)).transpose()?;
            fs_err::write(path, page.unwrap_or_else(|| details.html().into()))?;
        }
        if self.json { output::json(&details) } else { output::table(&rows(&details), 0..0) }?;
        Ok(ExitCode::SUCCESS)
    }
}

fn rows(details: &Details) -> Vec<Vec<String>> {
    let Details { summary, sets, .. } = details;
    let mut rows = vec![
        ("function", format!("{}, version {}", summary.name, summary.version)),
        ("runtime", summary.runtime.clone().unwrap_or_else(|| "that of its image".into())),
        (
            "handler",
            format!("{}, with a timeout of {} s", summary.handler, summary.timeout_seconds),
        ),
        ("guest", format!("{} MiB, {} vCPU", summary.memory_mib, summary.vcpus)),
        ("vmm", format!("{}, version {}", vmm(summary), details.vmm_version)),
        ("folder", details.folder.clone()),
    ];
    let snapshot = [
        (
            "snapshot",
            format!(
                "{} stored for {} that are not zero",
                megabytes(details.stored_bytes),
                megabytes(details.nonzero_bytes)
            ),
        ),
        ("loading set", megabytes(sets.loading_bytes)),
        ("cold set", megabytes(sets.cold_bytes)),
        ("released set", megabytes(sets.released_bytes)),
        ("unused set", megabytes(sets.unused_bytes)),
    ];
    match &summary.volumes[..] {
        [] => rows.extend(snapshot),
        paths => rows.push(("volume", paths.join(", "))),
    }
    rows.extend(summary.port.map(|port| ("server", format!("on port {port}"))));
    rows.extend(details.starts_after_restore.then(|| ("start", "after each restore".into())));
    rows.extend(summary.public.then(|| ("url", "deployed as public".into())));
    rows.extend(details.profile.iter().map(|profile| {
        (
            "profile",
            format!(
                "{} extents from {} runs, recorded with {}",
                profile.extents, profile.runs, profile.recorder
            ),
        )
    }));
    let labels = ["auto"].into_iter().chain(std::iter::repeat(""));
    rows.extend(labels.zip(details.auto.iter().flat_map(|auto| auto.reasons.clone())));
    rows.into_iter().map(|(label, value)| vec![label.to_owned(), value]).collect()
}
