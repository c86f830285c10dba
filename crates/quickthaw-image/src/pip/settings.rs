//! The operator's settings for pip: its configuration files, `PIP_*` variables, certificates and netrc.
//!
//! They are merged here and reach pip as variables. So pip needs no access to the configuration
//! files, and the sandbox knows which files the settings name.

use std::collections::BTreeMap;
use std::env;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use quickthaw_sys::{OrLog, create_private_dir};

use super::syntax::{is_archive, is_html, local_path};
use crate::error::{Error, Line, Result, if_accessible};
use crate::host_files::{allow_certificates, allow_file, nearby, resolve, variable};
use crate::job::Job;

/// In the order in which they override each other. The last stands for the variables.
const SECTIONS: [&str; 3] = ["global", "install", ":env:"];

/// Settings that say where pip writes, or that make it print its own state.
const DROPPED: [&str; 15] = [
    "config-file",
    "debug",
    "local-log",
    "log",
    "log-file",
    "prefix",
    "python",
    "quiet",
    "report",
    "require-venv",
    "require-virtualenv",
    "root",
    "target",
    "user",
    "verbose",
];

/// Settings whose values are lists of paths or URLs: of wheels, and of requirement files.
const SOURCES: [&str; 3] = ["index-url", "extra-index-url", "find-links"];
const REQUIREMENT_FILES: [&str; 2] = ["constraint", "requirement"];

/// Tools write these into requirement files unasked. The operator's index stands in for them.
const PYPI: [&str; 2] = ["https://pypi.org/simple", "https://pypi.python.org/simple"];
const PYPI_HOSTS: [&str; 3] = ["pypi.org", "pypi.python.org", "files.pythonhosted.org"];

const ESCAPED_IN_URL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.');

/// The value of each setting, by its long option without the dashes.
#[derive(Default)]
pub struct Settings(BTreeMap<String, String>);

/// Values by the rank of their section, and their name.
pub type Layers = BTreeMap<(usize, String), String>;

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The values may hold passwords.
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Settings {
    pub fn load() -> Result<Self> {
        let mut layers = Layers::new();
        for path in config_files()? {
            if let Some(bytes) = if_accessible(&path, std::fs::read(&path))? {
                parse(&String::from_utf8_lossy(&bytes), &mut layers)
                    .map_err(|number| Error::PipConfig(Line { file: path, number }))?;
            }
        }
        for (name, value) in env::vars_os() {
            if let Some(name) = name.to_string_lossy().strip_prefix("PIP_") {
                let rank = SECTIONS.len() - 1;
                layers.insert((rank, normalize(name)), value.to_string_lossy().into_owned());
            }
        }
        let settings = Self::merge(layers);
        tracing::debug!(?settings, "found the host's settings for pip");
        Ok(settings)
    }

    pub fn merge(layers: Layers) -> Self {
        let mut merged = BTreeMap::new();
        for ((_, name), value) in layers {
            if DROPPED.contains(&name.as_str()) {
                tracing::debug!(name, "a build ignores this setting of pip");
            } else if !value.is_empty() {
                merged.insert(name, value);
            }
        }
        Self(merged)
    }

    /// Whether naming `url` as an index would ask for nothing new. Credentials are not compared.
    pub fn has_source(&self, url: &str) -> bool {
        let sources = SOURCES.iter().flat_map(|name| self.list(name));
        sources.chain(PYPI).any(|source| without_login(source) == without_login(url))
    }

    /// Whether `host` is trusted already, or is PyPI's, which works without that.
    pub fn covers_host(&self, host: &str) -> bool {
        self.list("trusted-host").chain(PYPI_HOSTS).any(|covered| covered == host)
    }

    /// Gives `job` the settings and the files that they name. `cache` is for want of the operator's.
    pub fn pass_on(&self, cache: &Path, job: &mut Job<'_>) -> io::Result<()> {
        job.command.env("PIP_CONFIG_FILE", "/dev/null");
        for (name, value) in &self.0 {
            let variable = format!("PIP_{}", name.to_uppercase().replace('-', "_"));
            let value = match name.as_str() {
                "cert" | "client-cert" => allow_file(value.as_ref(), job)?.into_os_string(),
                name if SOURCES.contains(&name) || REQUIREMENT_FILES.contains(&name) => {
                    let locations = self.list(name).map(|location| allow_location(location, job));
                    locations.collect::<io::Result<Vec<_>>>()?.join(" ").into()
                }
                "proxy" => {
                    job.hide_credentials(value);
                    value.into()
                }
                _ => value.into(),
            };
            job.command.env(variable, value);
        }

        let cache = resolve(self.0.get("cache-dir").map_or(cache, Path::new))?;
        if create_private_dir(&cache).or_log("make a cache for pip").is_some() {
            job.sandbox.allow_writing(&cache);
        }
        // pip reads its variables in the order of their names, so `PIP_NO_CACHE_DIR` overrides this.
        job.command.env("PIP_CACHE_DIR", cache);

        allow_certificates(job)?;
        if let Some(netrc) = netrc()? {
            job.sandbox.allow_reading([&netrc]);
            job.command.env("NETRC", netrc);
        }
        Ok(())
    }

    fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        // This one setting has a single value, which may be a path with spaces.
        let is_list = name != "index-url";
        let value = self.0.get(name).map_or("", String::as_str);
        value.split(move |c: char| is_list && c.is_whitespace()).filter(|item| !item.is_empty())
    }
}

/// The files that pip would read, each overriding those before it.
fn config_files() -> io::Result<Vec<PathBuf>> {
    let chosen = variable("PIP_CONFIG_FILE");
    if chosen.as_deref() == Some(Path::new("/dev/null")) {
        return Ok(Vec::new());
    }
    let shared = variable("XDG_CONFIG_DIRS").unwrap_or("/etc/xdg".into());
    let mut files: Vec<_> = env::split_paths(&shared).map(|dir| dir.join("pip/pip.conf")).collect();
    files.push("/etc/pip.conf".into());
    match chosen {
        Some(chosen) if is_there(&chosen)? => files.push(chosen),
        _ => {
            let own = variable("XDG_CONFIG_HOME").unwrap_or("~/.config".into());
            files.push(resolve("~/.pip/pip.conf".as_ref())?);
            files.push(resolve(&own.join("pip/pip.conf"))?);
        }
    }
    Ok(files)
}

fn netrc() -> io::Result<Option<PathBuf>> {
    let usual = || vec!["~/.netrc".into(), "~/_netrc".into()];
    for path in variable("NETRC").map_or_else(usual, |chosen| vec![chosen]) {
        let path = resolve(&path)?;
        if is_there(&path)? {
            return Ok(Some(path));
        }
    }
    Ok(None)
}

/// Reads the syntax of Python's `configparser`. The error is the number of the line that breaks it.
pub fn parse(text: &str, layers: &mut Layers) -> std::result::Result<(), usize> {
    let mut entries: Vec<(&str, String, String)> = Vec::new();
    let mut sections = Vec::new();
    // A line that is indented further than the name above it continues that value.
    let mut name_indent = usize::MAX;
    for (number, line) in (1_usize..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let indent = line.len() - line.trim_start().len();
        let line = line.trim();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((.., value)) = entries.last_mut().filter(|_| indent > name_indent) {
            value.extend(["\n", line]);
        } else if let Some((section, _)) = line.strip_prefix('[').and_then(|s| s.rsplit_once(']')) {
            sections.push(section);
            name_indent = usize::MAX;
        } else {
            let (name, value) = line.split_once(['=', ':']).ok_or(number)?;
            entries.push((sections.last().ok_or(number)?, normalize(name), value.to_owned()));
            name_indent = indent;
        }
    }
    for (rank, wanted) in SECTIONS.iter().enumerate().filter(|(_, name)| sections.contains(name)) {
        for origin in ["DEFAULT", wanted] {
            for (_, name, value) in entries.iter().filter(|(section, ..)| *section == origin) {
                layers.insert((rank, name.clone()), value.trim().to_owned());
            }
        }
    }
    Ok(())
}

fn normalize(name: &str) -> String {
    match name.trim().to_lowercase().replace('_', "-").trim_start_matches("--") {
        "default-timeout" => "timeout".into(),
        "pypi-url" => "index-url".into(),
        name => name.into(),
    }
}

fn without_login(url: &str) -> (&str, &str) {
    let (scheme, address) = url.split_once("://").unwrap_or(("", url));
    let host_end = address.find('/').unwrap_or(address.len());
    let host_start = address[..host_end].rfind('@').map_or(0, |at| at + 1);
    (scheme, address[host_start..].trim_end_matches('/'))
}

/// Lets `job` use a path or a URL, and returns the URL by which it can.
fn allow_location(location: &str, job: &mut Job<'_>) -> io::Result<String> {
    let Some(path) = local_path(location) else {
        job.hide_credentials(location);
        return Ok(location.to_owned());
    };
    let path = allow_file(&path, job)?;
    match path.parent() {
        // Mirrors keep their pages in `simple`, and the wheels beside it.
        Some(mirror) if path.ends_with("simple") => {
            job.sandbox.allow_reading([mirror.join("packages")]);
        }
        Some(dir) if is_html(&path) => {
            job.sandbox
                .allow_reading(nearby(dir).filter(|path| is_archive(&path.to_string_lossy())));
        }
        _ => {}
    }
    Ok(format!("file://{}", percent_encode(path.as_os_str().as_bytes(), ESCAPED_IN_URL)))
}

fn is_there(path: &Path) -> io::Result<bool> {
    Ok(if_accessible(path, path.metadata())?.is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn configuration_files_merge_as_in_pip() {
        let first = "[install]\r\nINDEX_URL: http://first\r\n[global]\nretries = 1\ncert = a\n";
        let second = "; remark\n[DEFAULT]\npre = yes\n[global]\n  index-url = http://second\n  \
            default-timeout=9\n  find-links =\n    /a\n# remark\n\n    http://b/?c=d#e\n  cert =\n  \
            user = true\n[download]\nretries = 7\n";
        let mut layers = Layers::new();
        parse(first, &mut layers).unwrap();
        parse(second, &mut layers).unwrap();
        let expected = [
            ("find-links", "/a\nhttp://b/?c=d#e"),
            ("index-url", "http://first"),
            ("pre", "yes"),
            ("retries", "1"),
            ("timeout", "9"),
        ];
        assert_eq!(Settings::merge(layers).0, expected.map(|(a, b)| (a.into(), b.into())).into());
        assert_eq!(parse("[global]\n\nno value", &mut Layers::new()), Err(3));
        assert_eq!(parse("no = section", &mut Layers::new()), Err(1));
    }
}
