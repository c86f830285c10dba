//! `quickthaw run` and `quickthaw program`.

mod measure;
mod profiles;
pub mod run;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, Subcommand};
use quickthaw_launch::{ready, wrapper};
use quickthaw_sys::Problem;

use crate::output;

/// Manage, measure and wrap the programs that `run` accelerates
#[derive(Debug, Subcommand)]
pub enum ProgramCommand {
    /// List the stored profiles
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show what a profile holds
    Inspect {
        /// A name from `list`, a program's name, or the path of a profile
        profile: PathBuf,
        /// Print JSON, with every file and lookup
        #[arg(long)]
        json: bool,
    },
    /// Delete a stored profile
    Delete {
        /// A name from `list`, or a program's name
        profile: String,
    },
    /// Time a program's cold, warm and accelerated launches
    Measure(measure::Measure),
    /// Accelerate a program whenever it is started by name
    Wrap(Wrapper),
    /// Undo `wrap`
    Unwrap(Wrapper),
    /// End the recording of a program that has finished starting; do nothing if there is none
    Ready {
        /// The process that `quickthaw run` became
        pid: u32,
    },
}

#[derive(Debug, Args)]
pub struct Wrapper {
    /// A name on PATH, or a path
    program: OsString,
    /// The wrapper's folder [default: ~/.local/bin; for root, /usr/local/bin]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl ProgramCommand {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::List { json } => profiles::list(json)?,
            Self::Inspect { profile, json } => profiles::inspect(&profile, json)?,
            Self::Delete { profile } => profiles::delete(&profile)?,
            Self::Measure(command) => command.run()?,
            Self::Wrap(wanted) => wanted.wrap()?,
            Self::Unwrap(wanted) => {
                let removed = wrapper::unwrap(&wanted.program, &wanted.dir()?)?;
                output::note(format_args!("Removed {}", removed.display()));
            }
            Self::Ready { pid } => _ = ready::announce(pid).context("cannot reach the recorder")?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Wrapper {
    fn dir(&self) -> anyhow::Result<PathBuf> {
        let dir = self.dir.clone().or_else(wrapper::default_dir);
        Ok(dir.ok_or_else(|| Problem::new("there is no home folder").advise("pass --dir"))?)
    }

    fn wrap(&self) -> anyhow::Result<()> {
        let dir = self.dir()?;
        let written = wrapper::wrap(&self.program, &dir, &env::current_exe()?)?;
        output::note(format_args!("Wrote {}", written.display()));
        if !wrapper::is_first_on_path(&written) {
            output::hint(format_args!("put {} at the front of PATH", dir.display()));
        }
        Ok(())
    }
}
