//! The operator's files that pip and npm may read: certificates, and what settings name.

use std::env;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use quickthaw_sys::OrLog;
use walkdir::WalkDir;

use crate::error::if_accessible;
use crate::job::Job;

/// Variables that each name a file for TLS.
const TLS_VARIABLES: [&str; 4] =
    ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "OPENSSL_CONF"];

/// Where pip and OpenSSL look by themselves. The directories above these hold private keys.
const TLS_FILES: [&str; 7] = [
    "/etc/ssl/certs",
    "/etc/ssl/cert.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/pki/tls/cert.pem",
    "/usr/lib/ssl/certs",
    "/usr/lib/ssl/cert.pem",
    "/usr/lib/ssl/openssl.cnf",
];

/// Lets `job` use the certificates that the host trusts.
pub fn allow_certificates(job: &mut Job<'_>) -> io::Result<()> {
    for path in TLS_FILES {
        allow_file(path.as_ref(), job)?;
    }
    for name in TLS_VARIABLES {
        if let Some(path) = variable(name) {
            let path = allow_file(&path, job)?;
            job.command.env(name, path);
        }
    }
    if let Some(dirs) = variable("SSL_CERT_DIR") {
        let dirs = env::split_paths(&dirs).filter(|dir| !dir.as_os_str().is_empty());
        let dirs = dirs.map(|dir| Ok(allow_file(&dir, job)?.into_os_string()));
        let dirs = dirs.collect::<io::Result<Vec<_>>>()?;
        job.command.env("SSL_CERT_DIR", dirs.join(OsStr::new(":")));
    }
    Ok(())
}

/// Lets `job` read a file, or a directory with the files that it links to. Returns its full path.
pub fn allow_file(path: &Path, job: &mut Job<'_>) -> io::Result<PathBuf> {
    let path = resolve(path)?;
    job.sandbox.allow_reading([&path]);
    if if_accessible(&path, path.metadata())?.is_some_and(|it| it.is_dir()) {
        job.sandbox.allow_reading(nearby(&path).filter(|path| path.is_symlink() && path.is_file()));
    }
    Ok(path)
}

/// What is in `dir`, and in the directories right below it.
pub fn nearby(dir: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = WalkDir::new(dir).min_depth(1).max_depth(2).into_iter();
    entries
        .filter_map(|entry| Some(entry.or_log("list what the host's settings name")?.into_path()))
}

/// `path` as the operator meant it. A job has another home and working directory.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => std::path::absolute(home.join(rest)),
        _ => std::path::absolute(path),
    }
}

/// The path in a variable, unless that is empty.
pub fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}
