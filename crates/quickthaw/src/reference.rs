//! `quickthaw completions` and `quickthaw man`: the command line, described for other programs.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use crate::{Cli, output};

/// Print a shell's completion script
#[derive(Debug, clap::Args)]
pub struct Completions {
    /// The shell to print it for
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "quickthaw", &mut script);
        output::line(String::from_utf8_lossy(&script).trim_end())?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Write the man pages, one for each command
#[derive(Debug, clap::Args)]
pub struct Man {
    /// Where to put them, such as ~/.local/share/man/man1
    dir: PathBuf,
}

impl Man {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        fs_err::create_dir_all(&self.dir)?;
        clap_mangen::generate_to(Cli::command(), &self.dir)
            .with_context(|| format!("cannot write to {}", self.dir.display()))?;
        Ok(ExitCode::SUCCESS)
    }
}
