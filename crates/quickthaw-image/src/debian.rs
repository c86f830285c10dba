//! Unpacks Debian's packages into a folder, as an ordinary user, and runs none of their scripts.

use std::path::Path;

use crate::{Result, tool};

pub const SUITE: &str = "trixie";

pub fn extract(packages: &[&str], target: &Path) -> Result<()> {
    let mut command = tool::MMDEBSTRAP.command()?;
    command.args([
        "--mode=chrootless",
        "--skip=check/chrootless",
        "--variant=extract",
        "--architectures=amd64",
    ]);
    command
        .args(["--format=directory", &format!("--include={}", packages.join(",")), SUITE])
        .arg(target);
    command.args(std::env::var_os("QUICKTHAW_DEBIAN_MIRROR").filter(|mirror| !mirror.is_empty()));
    tool::run("fetching Debian's packages", &mut command)
}
