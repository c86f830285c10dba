//! The packages that a function brings along at its top, as `pip install -t .` and `sam build` put them.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::syntax::{normalize, project_of};

#[derive(Debug, Default)]
pub struct Vendored(BTreeSet<String>);

impl Vendored {
    pub fn in_dir(code: &Path) -> io::Result<Self> {
        let mut projects = BTreeSet::new();
        for entry in fs_err::read_dir(code)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let installed = name.strip_suffix(".dist-info").or(name.strip_suffix(".egg-info"));
            match installed.and_then(|installed| installed.split_once('-')) {
                Some((project, _version)) => projects.insert(normalize(project)),
                // Some tools remove the metadata. Such a package would hide an installed one anyway.
                None if entry.path().join("__init__.py").is_file() => {
                    projects.insert(normalize(&name))
                }
                None => false,
            };
        }
        Ok(Self(projects))
    }

    /// Whether `line` asks for a project that is here.
    pub fn has(&self, line: &str) -> bool {
        project_of(line).is_some_and(|project| self.0.contains(&project))
    }

    /// Whether a file is only left over from the install. Its options and URLs then do not matter.
    pub fn covers(&self, lines: &[(usize, String)]) -> bool {
        let lines = || lines.iter().map(|(_, line)| line.as_str());
        let needs_pip = |line: &str| {
            let is_include = line.starts_with("-r") || line.starts_with("--requirement");
            is_include || project_of(line).is_some() && !self.has(line)
        };
        lines().any(|line| self.has(line)) && !lines().any(needs_pip)
    }
}
