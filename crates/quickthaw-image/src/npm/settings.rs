//! The operator's settings for npm: `~/.npmrc`, `npm_config_*` variables and certificates.

use std::env;
use std::io;
use std::path::{Path, PathBuf};

use crate::error::if_accessible;
use crate::host_files::allow_certificates;
use crate::job::Job;

/// Settings whose values are files.
const FILES: [&str; 3] = ["cafile", "certfile", "keyfile"];

/// Node.js has its own list of authorities, and reads further ones from one file.
const SYSTEM_CERTIFICATES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/cert.pem"];

/// `home` is npm's own, and gets a copy of the file.
pub fn pass_on(home: &Path, job: &mut Job<'_>) -> io::Result<()> {
    let mut chosen = env::home_dir().unwrap_or_default().join(".npmrc");
    for (name, value) in env::vars_os() {
        match name.to_string_lossy().to_lowercase().strip_prefix("npm_config_") {
            Some("userconfig") => chosen = value.into(),
            Some("globalconfig") | None => {}
            Some(setting) => {
                allow(setting, &value.to_string_lossy(), job);
                job.command.env(name, value);
            }
        }
    }
    let text = if_accessible(&chosen, std::fs::read_to_string(&chosen))?.unwrap_or_default();
    for (setting, value) in text.lines().filter_map(|line| line.split_once('=')) {
        allow(setting.trim(), value.trim(), job);
    }
    // The file may take its tokens from variables.
    for name in text.split("${").skip(1).filter_map(|rest| rest.split(['}', '?']).next()) {
        if let Some(value) = env::var_os(name).filter(|_| name != "HOME") {
            job.command.env(name, value);
        }
    }
    fs_err::write(home.join(".npmrc"), text)?;
    job.command.arg("--globalconfig").arg(home.join("none"));

    allow_certificates(job)?;
    let named = ["NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE"].into_iter().filter_map(env::var_os);
    let mut bundles = named.map(PathBuf::from).chain(SYSTEM_CERTIFICATES.map(PathBuf::from));
    if let Some(bundle) = bundles.find(|path| path.is_file()) {
        let bundle = std::path::absolute(bundle)?;
        job.command.env("NODE_EXTRA_CA_CERTS", &bundle);
        job.sandbox.allow_reading([bundle]);
    }
    Ok(())
}

fn allow(setting: &str, value: &str, job: &mut Job<'_>) {
    if FILES.iter().any(|name| setting.ends_with(name)) {
        job.sandbox.allow_reading([value.trim_matches('"')]);
    } else if value.contains("://") {
        job.hide_credentials(value);
    }
}
