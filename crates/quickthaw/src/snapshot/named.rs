//! `quickthaw snapshot save`, `checkout`, `export` and `delete`, and how names are shown.

use std::path::PathBuf;

use quickthaw_snapshot::{Drive, Files, Named, Names};
use serde_json::json;

use crate::output::{self, inert, megabytes};

/// Store a snapshot under a name: a running VM's, or one that Firecracker has written
///
/// It returns once the snapshot would survive a power cut. With QUICKTHAW_STORE, that is once the
/// bucket has it.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("source").required(true).args(["api_sock", "state"])))]
pub struct Save {
    name: String,
    /// Save the VM behind this socket, with its drives; it is left paused
    #[arg(long, value_name = "SOCKET", conflicts_with_all = ["memory", "parent", "drive", "read_only_drive"])]
    api_sock: Option<PathBuf>,
    /// The snapshot's state file
    #[arg(long, value_name = "FILE", requires = "memory")]
    state: Option<PathBuf>,
    /// The snapshot's memory file
    #[arg(long, value_name = "FILE")]
    memory: Option<PathBuf>,
    /// The memory file is a diff on the snapshot with this name
    #[arg(long, value_name = "NAME")]
    parent: Option<String>,
    /// A writable drive to save with the files, by the path that Firecracker was given
    #[arg(long, value_name = "PATH")]
    drive: Vec<PathBuf>,
    /// The same for a read-only drive
    #[arg(long, value_name = "PATH")]
    read_only_drive: Vec<PathBuf>,
    /// Replace a snapshot of this name, even if the new one does not descend from it
    #[arg(long)]
    replace: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Save {
    pub fn run(self) -> anyhow::Result<()> {
        let names = Names::open()?.replacing(self.replace);
        let saved = match self.state.zip(self.memory) {
            None => names.save(&self.name, self.api_sock.unwrap_or_default())?,
            Some((state, memory)) => {
                let mut files = Files::new(state, memory);
                if let Some(parent) = self.parent {
                    files = files.with_parent(parent);
                }
                for (paths, read_only) in [(self.drive, false), (self.read_only_drive, true)] {
                    files =
                        paths.iter().fold(files, |files, path| files.with_drive(path, read_only));
                }
                names.save_files(&self.name, &files)?
            }
        };
        if self.json {
            return Ok(output::json(&saved)?);
        }
        output::note(format_args!(
            "Saved {}, with {} of new pages",
            saved.name,
            megabytes(saved.changed_bytes)
        ));
        Ok(())
    }
}

#[derive(Debug, clap::Args)]
pub struct Target {
    name: String,
    /// Gets the files `state` and `memory`, and the drives; it is made if it is missing
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Target {
    fn print(&self, drives: &[Drive]) -> std::io::Result<()> {
        let [state, memory] =
            ["state", "memory"].map(|file| self.dir.join(file).display().to_string());
        output::json(
            &json!({"name": self.name, "state": state, "memory": memory, "drives": drives}),
        )
    }

    pub fn export(self) -> anyhow::Result<()> {
        let drives = Names::open()?.export(&self.name, &self.dir)?;
        if self.json {
            return Ok(self.print(&drives)?);
        }
        for Drive { file, path, .. } in drives {
            let path = inert(&path.to_string_lossy());
            output::note(format_args!("Firecracker will look for {file} at {path}"));
        }
        Ok(())
    }
}

/// Write the files with which one Firecracker under `snapshot exec` resumes a named snapshot
///
/// Load DIR/state and DIR/memory with the File back end. Without `snapshot exec` or `attach`, that fails.
#[derive(Debug, clap::Args)]
pub struct Checkout {
    #[command(flatten)]
    target: Target,
    /// Go on even if this CPU lacks something of the one that the snapshot was saved on
    #[arg(long)]
    any_cpu: bool,
}

impl Checkout {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { target, any_cpu } = self;
        let drives = Names::open()?.on_any_cpu(any_cpu).checkout(&target.name, &target.dir)?;
        if target.json {
            target.print(&drives)?;
        }
        Ok(())
    }
}

/// Delete a named snapshot; its children, checkouts and running VMs are not harmed
#[derive(Debug, clap::Args)]
pub struct Delete {
    name: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Delete {
    pub fn run(self) -> anyhow::Result<()> {
        Names::open()?.delete(&self.name)?;
        if self.json {
            output::json(&json!({"deleted": self.name}))?;
        }
        Ok(())
    }
}

const COLUMNS: [&str; 6] = ["NAME", "PARENT", "GENERATION", "MEMORY", "OWN", "SHARED"];

fn row(named: &Named) -> Vec<String> {
    let parent = named.saved.parent.clone().unwrap_or("-".into());
    let sizes = [named.memory_bytes, named.own_bytes, named.shared_bytes].map(megabytes);
    [named.saved.name.clone(), parent, named.saved.generation.to_string()]
        .into_iter()
        .chain(sizes)
        .collect()
}

pub fn print_all(all: &[Named]) -> std::io::Result<()> {
    for named in all {
        named
            .error
            .iter()
            .for_each(|error| output::warning(format_args!("{}: {error}", named.saved.name)));
    }
    let rows: Vec<_> =
        [COLUMNS.map(String::from).to_vec()].into_iter().chain(all.iter().map(row)).collect();
    output::table(&rows, 2..6)
}

pub fn inspect(name: &str, json: bool) -> anyhow::Result<()> {
    let named = Names::open()?.inspect(name)?;
    if json {
        return Ok(output::json(&named)?);
    }
    let facts =
        COLUMNS.iter().zip(row(&named)).map(|(label, value)| vec![label.to_lowercase(), value]);
    let drive = |Drive { file, path, read_only, .. }: &Drive| {
        let access = if *read_only { ", read-only" } else { "" };
        vec![file.clone(), format!("{}{access}", inert(&path.to_string_lossy()))]
    };
    Ok(output::table(&Vec::from_iter(facts.chain(named.drives.iter().map(drive))), 0..0)?)
}
