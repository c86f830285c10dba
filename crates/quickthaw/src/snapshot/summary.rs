//! What the commands say about a snapshot and its loading.

use std::time::Instant;

use quickthaw_snapshot::{Loading, Report};

use crate::output::{self, megabytes};

pub fn summarize(report: &Report) {
    report.warnings.iter().for_each(output::warning);
    let stored = megabytes(report.stored_bytes);
    let memory = megabytes(report.memory_bytes);
    let profile = report.recorder.as_ref().map_or("there is no profile yet".into(), |recorder| {
        format!(
            "{} to load, from {} runs, recorded with {recorder}",
            megabytes(report.loading_bytes),
            report.runs
        )
    });
    output::note(format_args!("{stored} stored for {memory} of memory; {profile}"));
}

pub fn rows(report: &Report) -> Vec<Vec<String>> {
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

pub fn last_restore(report: &Report) -> Option<String> {
    let got = report.last_restore.as_ref()?;
    let (huge, packed) = (megabytes(got.private_huge_bytes), megabytes(got.packed_bytes));
    let reason =
        got.withheld.as_ref().map_or(String::new(), |reason| format!(", because {reason}"));
    Some(format!(
        "the last VM got {huge} as private huge pages and {packed} from the packed copy{reason}"
    ))
}

pub fn wait_for(loading: Loading) {
    let bytes = loading.bytes();
    let started = Instant::now();
    loading.wait();
    tracing::debug!(bytes, waited = ?started.elapsed(), "loaded the profile's pages");
}
