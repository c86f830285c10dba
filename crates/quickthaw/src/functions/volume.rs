//! `quickthaw volume`.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use quickthaw_functions::volume::{self, Import};
use quickthaw_store::{Config, Name, Volume, VolumeSummary};

use super::deploy::within;
use super::registry;
use super::remote::Remote;
use crate::output::{self, megabytes};
use crate::progress::Progress;

/// List, copy, grow and delete the disks on which servers keep their data
#[derive(Debug, clap::Subcommand)]
pub enum VolumeCommand {
    /// List the volumes, also those whose function is deleted
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Write a backup of a volume; its server is paused meanwhile
    Export {
        #[command(flatten)]
        target: Target,
        /// The tar archive to write, or '-' for standard output
        file: PathBuf,
        /// Write the volume's files, each under its path in the guest, and not its disk
        #[arg(long)]
        files: bool,
    },
    /// Make a volume from a backup, or from files
    Import {
        #[command(flatten)]
        target: Target,
        /// A backup, a folder, or a tar archive of files
        source: PathBuf,
        /// The folder in the guest that the files go to [default: /]
        #[arg(long, value_name = "PATH")]
        to: Option<String>,
        /// The size of a volume for files [default: its present size, or 1024]
        #[arg(long, value_name = "MIB", value_parser = within(Config::VOLUME_MIB))]
        size: Option<u32>,
        /// Drop all that the volume holds, if it exists, and the memory of its server
        #[arg(long)]
        replace: bool,
    },
    /// Make a volume larger; its server is shut down for that
    Grow {
        #[command(flatten)]
        target: Target,
        /// The new size
        #[arg(value_name = "MIB", value_parser = within(Config::VOLUME_MIB))]
        size: u32,
    },
    /// Delete a volume that no current version uses, with all that it holds
    Delete {
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Debug, clap::Args)]
pub struct Target {
    /// The name of the volume's function
    name: Name,
    #[command(flatten)]
    remote: Remote,
}

impl VolumeCommand {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let progress = Progress::default();
        let done = match self {
            Self::List { json, remote } => return list(json, &remote),
            Self::Export { target, file, files } => {
                export(&target, &file, files, &progress)?;
                format!("Exported the volume of {}", target.name)
            }
            Self::Import { target: Target { name, remote }, source, to, size, replace } => {
                let (archive, import) =
                    (as_archive(&source)?, Import { to, size_mib: size, replace });
                match remote.client()? {
                    Some(client) => client.import_volume(&name, archive, &import)?,
                    None => volume::import(&*registry()?, &name, archive, &import, &progress)?,
                }
                format!("Imported the volume of {name}")
            }
            Self::Grow { target: Target { name, remote }, size } => {
                match remote.client()? {
                    Some(client) => client.grow_volume(&name, size)?,
                    None => volume::grow(&*registry()?, &name, size, &progress)?,
                }
                format!("The volume of {name} has {size} MiB")
            }
            Self::Delete { target: Target { name, remote } } => {
                match remote.client()? {
                    Some(client) => client.delete_volume(&name)?,
                    None => volume::delete(&*registry()?, &name, &progress)?,
                }
                format!("Deleted the volume of {name}")
            }
        };
        progress.finish();
        output::note(done);
        Ok(ExitCode::SUCCESS)
    }
}

fn list(as_json: bool, remote: &Remote) -> anyhow::Result<ExitCode> {
    let summaries = match remote.client()? {
        Some(client) => client.volumes()?,
        None => registry()?.volumes()?.iter().map(Volume::summary).collect::<Result<_, _>>()?,
    };
    let row = |VolumeSummary { name, size_mib, paused_bytes }: &VolumeSummary| {
        vec![
            name.to_string(),
            format!("{size_mib} MiB"),
            paused_bytes.map_or("-".into(), megabytes),
        ]
    };
    if as_json {
        output::json(&summaries)?;
    } else if summaries.is_empty() {
        output::note("There are no volumes");
    } else {
        let heading = ["NAME", "SIZE", "PAUSED MEMORY"].map(String::from).to_vec();
        output::table(
            &[heading].into_iter().chain(summaries.iter().map(row)).collect::<Vec<_>>(),
            1..3,
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A file gets its name only when it is whole, so that a failure never replaces a good backup.
fn export(
    Target { name, remote }: &Target,
    path: &Path,
    as_files: bool,
    progress: &Progress,
) -> anyhow::Result<()> {
    let write = |output: &mut dyn Write| {
        let mut output = BufWriter::new(output);
        match remote.client()? {
            Some(client) => client.export_volume(name, as_files, &mut output),
            None => Ok(volume::export(&*registry()?, name, as_files, output, progress)?),
        }
    };
    if path == Path::new("-") {
        return write(&mut std::io::stdout().lock());
    }
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return write(&mut fs_err::OpenOptions::new().write(true).open(path)?);
    }
    let dir = std::path::absolute(path)?.with_file_name("");
    let mut draft = tempfile::NamedTempFile::new_in(dir)?;
    write(&mut draft)?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}

fn as_archive(source: &Path) -> anyhow::Result<File> {
    if !source.is_dir() {
        return Ok(fs_err::File::open(source)?.into_file());
    }
    let mut archive = tempfile::tempfile()?;
    quickthaw_image::volume::pack(source, BufWriter::new(&archive))
        .with_context(|| format!("cannot read {}", source.display()))?;
    archive.rewind()?;
    Ok(archive)
}
