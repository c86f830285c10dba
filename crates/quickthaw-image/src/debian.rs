//! Unpacks Debian's packages into a directory, as an ordinary user, and runs none of their scripts.

use std::env;
use std::path::Path;

use crate::{Result, proxy, tool};

pub const SUITE: &str = "trixie";

/// What an operator may have set for mmdebstrap and apt, besides proxies.
const VARIABLES: [&str; 6] =
    ["PATH", "TMPDIR", "APT_CONFIG", "SOURCE_DATE_EPOCH", "SSL_CERT_FILE", "SSL_CERT_DIR"];

/// Whether Debian could have a package of this name. mmdebstrap would take other text for a host's
/// file, or for a pattern.
pub fn is_package_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.starts_with(is_plain) && name.chars().all(|c| is_plain(c) || "+-.".contains(c))
}

pub fn extract(packages: &[&str], target: &Path) -> Result<()> {
    let mut job = tool::MMDEBSTRAP.job("fetching Debian's packages")?;
    proxy::pass_on(&mut job);
    job.command.envs(VARIABLES.iter().filter_map(|name| Some((name, env::var_os(name)?))));
    job.command
        .args(["--mode=chrootless", "--skip=check/chrootless", "--variant=extract"])
        .args(["--architectures=amd64", "--format=directory"])
        .args([&format!("--include={}", packages.join(",")), SUITE])
        .arg(target);
    if let Some(mirror) = env::var_os("QUICKTHAW_DEBIAN_MIRROR").filter(|url| !url.is_empty()) {
        mirror.to_string_lossy().split_whitespace().for_each(|url| job.hide_credentials(url));
        job.command.arg(mirror);
    }
    job.run_unconfined(&[
        "Unable to locate package",
        "no installation candidate",
        "unmet dependencies",
    ])
}
