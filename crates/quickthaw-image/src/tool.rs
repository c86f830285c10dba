//! Running the host's programs.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use quickthaw_sys::{Lifeline, find_program};
use rustix::fs::{MemfdFlags, StatVfsMountFlags, memfd_create, statvfs};

use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub struct Tool {
    pub program: &'static str,
    pub package: &'static str,
}

pub const MMDEBSTRAP: Tool = Tool { program: "mmdebstrap", package: "mmdebstrap" };
pub const MKE2FS: Tool = Tool { program: "mke2fs", package: "e2fsprogs" };
pub const XZ: Tool = Tool { program: "xz", package: "xz-utils" };
pub const ZSTD: Tool = Tool { program: "zstd", package: "zstd" };
pub const GZIP: Tool = Tool { program: "gzip", package: "gzip" };
pub const LZ4: Tool = Tool { program: "lz4", package: "lz4" };

pub const REQUIRED: [Tool; 4] = [MMDEBSTRAP, MKE2FS, XZ, ZSTD];

impl Tool {
    pub fn locate(self) -> Result<PathBuf> {
        let Self { program, package } = self;
        find_program(program).ok_or(Error::ToolMissing { program, package })
    }

    pub fn command(self) -> Result<Command> {
        let mut command = Command::new(self.locate()?);
        command.stdin(Stdio::null());
        Ok(command)
    }
}

/// Runs `command` to its end. What it prints is shown only if it fails.
pub fn run(step: &str, command: &mut Command) -> Result<()> {
    run_into(step, command, None)
}

/// Like [`run`], with the standard output going to `output`.
pub fn run_into(step: &str, command: &mut Command, output: Option<File>) -> Result<()> {
    let mut log =
        File::from(memfd_create("log", MemfdFlags::CLOEXEC).map_err(std::io::Error::from)?);
    command.stdout(output.map_or_else(|| log.try_clone(), Ok)?).stderr(log.try_clone()?);
    let (mut child, _lifeline) = Lifeline::spawn(command, Vec::new()).map_err(|error| {
        Error::Tool { step: step.to_owned(), output: why_not_run(command, &error) }
    })?;
    let status = child.wait()?;
    if status.success() {
        return Ok(());
    }
    let mut tail = Vec::new();
    log.seek(std::io::SeekFrom::Start(log.metadata()?.len().saturating_sub(8192)))?;
    log.read_to_end(&mut tail)?;
    let output = if tail.is_empty() {
        status.to_string()
    } else {
        String::from_utf8_lossy(&tail).into_owned()
    };
    Err(Error::Tool { step: step.to_owned(), output })
}

fn why_not_run(command: &Command, error: &std::io::Error) -> String {
    let program = command.get_program();
    match statvfs(program) {
        Ok(mount) if mount.f_flag.contains(StatVfsMountFlags::NOEXEC) => {
            format!("cannot run {}: its file system is mounted noexec", program.display())
        }
        _ => format!("cannot run {}: {error}", program.display()),
    }
}
