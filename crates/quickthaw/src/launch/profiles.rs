//! `quickthaw program list`, `inspect` and `delete`.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Context;
use quickthaw_launch::disks;
use quickthaw_launch::profile::ProgramProfile;
use quickthaw_launch::store::Store;
use quickthaw_prefetch::lookup::LookupKind;
use quickthaw_sys::Problem;
use quickthaw_sys::envelope::Format;
use serde::Serialize;

use crate::output;

const LARGEST_SHOWN: usize = 10;

#[derive(Serialize)]
struct Summary {
    name: String,
    program: String,
    script: Option<String>,
    state: &'static str,
    recorder: String,
    launches: u32,
    bytes: u64,
    lost_events: u64,
}

#[derive(Serialize)]
struct Details {
    #[serde(flatten)]
    summary: Summary,
    files: Vec<FileRow>,
    lookups: Vec<LookupRow>,
}

#[derive(Serialize)]
struct FileRow {
    path: String,
    bytes: u64,
    changed: bool,
}

#[derive(Serialize)]
struct LookupRow {
    path: String,
    kind: &'static str,
}

impl Summary {
    fn of(name: String, stored: &ProgramProfile) -> Self {
        Self {
            name,
            program: text(stored.key.executable()),
            script: stored.key.script().map(text),
            state: match (stored.outdated, stored.wants_recording()) {
                (true, _) => "outdated",
                (false, true) => "learning",
                (false, false) => "learned",
            },
            recorder: stored.profile.recorder.clone(),
            launches: stored.profile.runs,
            bytes: stored.profile.bytes(),
            lost_events: stored.lost_events,
        }
    }

    fn command(&self) -> String {
        let script: String = self.script.iter().flat_map(|s| s.chars()).take(60).collect();
        one_line(format!("{} {script}", self.program).trim_end())
    }
}

pub fn list(json: bool) -> anyhow::Result<()> {
    let store = store()?;
    let mut summaries = Vec::new();
    for name in names(&store)? {
        match ProgramProfile::load(&store.path_of(&name)) {
            Ok(stored) => summaries.push(Summary::of(name, &stored)),
            Err(cause) => output::warning(format_args!("cannot read the profile {name}: {cause}")),
        }
    }
    if json {
        return Ok(output::json(&summaries)?);
    }
    let mut rows = vec![["NAME", "STATE", "SIZE", "PROGRAM"].map(String::from).to_vec()];
    rows.extend(summaries.iter().map(|row| {
        vec![row.name.clone(), row.state.into(), output::megabytes(row.bytes), row.command()]
    }));
    Ok(output::table(&rows, 2..3)?)
}

pub fn inspect(wanted: &Path, json: bool) -> anyhow::Result<()> {
    let store = store()?;
    let (name, path) = match find(&store, &wanted.to_string_lossy()) {
        Ok(name) => (name.clone(), store.path_of(&name)),
        Err(_) if wanted.exists() || wanted.components().count() > 1 => {
            (text(wanted), wanted.into())
        }
        Err(error) => return Err(error),
    };
    let stored =
        ProgramProfile::load(&path).with_context(|| format!("cannot read the profile {name}"))?;
    let profile = &stored.profile;
    let changed = stored.changed_files();
    let files = profile.files.iter().zip(profile.pages_by_file()).enumerate();
    let files = files.map(|(number, (record, pages))| FileRow {
        path: text(record.name()),
        bytes: pages.bytes(),
        changed: changed.binary_search(&number).is_ok(),
    });
    let lookups = profile.lookups.iter().map(|lookup| LookupRow {
        path: text(lookup.path()),
        kind: match lookup.kind {
            LookupKind::Resolve => "resolve",
            LookupKind::Link => "link",
            LookupKind::List => "list",
        },
    });
    let summary = Summary::of(name, &stored);
    let details = Details { summary, files: files.collect(), lookups: lookups.collect() };
    if json {
        return Ok(output::json(&details)?);
    }
    let disk = disks::measured(&store, profile);
    show(details, disk.map_or("not measured".into(), |disk| disk.to_string()))?;
    if let lost @ 1.. = stored.lost_events {
        output::warning(format_args!("{lost} eBPF events were lost, so the profile may have gaps"));
        output::hint("record it again with `--record` while the machine is less busy");
    }
    if disk.is_some_and(|disk| disks::spins(profile, &disk)) {
        output::hint("this disk behaves like a spinning one; try `quickthaw run --sorted`");
    }
    Ok(())
}

fn show(Details { summary, mut files, lookups }: Details, disk: String) -> std::io::Result<()> {
    let changed = files.iter().filter(|file| file.changed).count();
    let facts = [
        ("program", summary.command()),
        ("state", summary.state.into()),
        ("launches", format!("{}, recorded with {}", summary.launches, summary.recorder)),
        ("pages", output::megabytes(summary.bytes)),
        ("files", format!("{} ({changed} changed since)", files.len())),
        ("lookups", lookups.len().to_string()),
        ("disk", disk),
    ];
    output::table(&facts.map(|(key, value)| vec![key.into(), value]), 0..0)?;
    output::line("")?;
    files.sort_by_key(|file| Reverse(file.bytes));
    let row = |file: &FileRow| vec![output::megabytes(file.bytes), one_line(&file.path)];
    output::table(&files.iter().take(LARGEST_SHOWN).map(row).collect::<Vec<_>>(), 0..1)
}

pub fn delete(wanted: &str) -> anyhow::Result<()> {
    let store = store()?;
    let name = find(&store, wanted)?;
    store.remove(&store.path_of(&name)).with_context(|| format!("cannot delete {name}"))?;
    output::note(format_args!("Deleted {name}"));
    Ok(())
}

fn store() -> Result<Store, Problem> {
    Ok(Store::in_home(&quickthaw_sys::locate_home()?))
}

fn names(store: &Store) -> anyhow::Result<Vec<String>> {
    store.names().with_context(|| format!("cannot list {}", store.dir().display()))
}

/// The one stored profile that has this name, or belongs to a program of this name.
fn find(store: &Store, wanted: &str) -> anyhow::Result<String> {
    let mut names = names(store)?;
    names.retain(|name| name == wanted || name.rsplit_once('-').is_some_and(|n| n.0 == wanted));
    let problem = match &names[..] {
        [name] => return Ok(name.clone()),
        [] => Problem::new(format_args!("there is no profile named {wanted}"))
            .advise("see `quickthaw program list`"),
        _ => Problem::new(format_args!("{wanted} has several profiles"))
            .advise(format!("name one of {}", names.join(", "))),
    };
    Err(problem.into())
}

/// Reversible text: a backslash is doubled, and a byte that is not UTF-8 becomes `\xNN`.
fn text(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        text.push_str(&chunk.valid().replace('\\', r"\\"));
        chunk.invalid().iter().for_each(|byte| _ = write!(text, r"\x{byte:02x}"));
    }
    text
}

fn one_line(text: &str) -> String {
    text.replace('\n', r"\n")
}
