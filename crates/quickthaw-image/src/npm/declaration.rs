//! Checks that `package.json` and its lock file name no path outside the function.
//!
//! Their URLs are for the guard around npm to judge, which knows the operator's registries.

use std::path::{Component, Path};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::source::read_declaration;
use crate::{Error, Result};

const MANIFEST: &str = "package.json";
/// npm takes the first that is there.
const LOCKS: [&str; 2] = ["npm-shrinkwrap.json", "package-lock.json"];

const MAX_MANIFEST_BYTES: usize = 1 << 20;
pub const MAX_LOCK_BYTES: usize = 32 << 20;
const MAX_PACKAGES: usize = 20_000;

/// The fields that map names to what is wanted, or in an old lock file to packages.
const SECTIONS: [&str; 6] = [
    "dependencies",
    "devDependencies",
    "optionalDependencies",
    "overrides",
    "peerDependencies",
    "requires",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Declaration {
    pub is_locked: bool,
}

impl Declaration {
    /// `None` if the function at `code` has nothing to install.
    pub fn read(code: &Path) -> Result<Option<Self>> {
        let Some(manifest) = read_json(code, MANIFEST, MAX_MANIFEST_BYTES)? else {
            return Ok(None);
        };
        let has = |section: &str| manifest[section].as_object().is_some_and(|it| !it.is_empty());
        if !has("dependencies") && !has("optionalDependencies") {
            return Ok(None);
        }
        let workspaces = [&manifest["workspaces"], &manifest["workspaces"]["packages"]];
        let mut patterns = workspaces.into_iter().filter_map(Value::as_array).flatten();
        check_package("", &manifest)
            .and_then(|()| patterns.try_for_each(|it| check_pattern(it.as_str().unwrap_or(""))))
            .map_err(|flaw| invalid(MANIFEST, flaw))?;
        for name in LOCKS {
            if let Some(lock) = read_json(code, name, MAX_LOCK_BYTES)? {
                check_lock(&lock).map_err(|flaw| invalid(name, flaw))?;
                return Ok(Some(Self { is_locked: true }));
            }
        }
        Ok(Some(Self { is_locked: false }))
    }
}

fn invalid(file: &str, flaw: impl ToString) -> Error {
    Error::Declaration { file: file.into(), flaw: flaw.to_string() }
}

/// The staged file is saved again as UTF-8, so that npm reads what was checked.
fn read_json(code: &Path, name: &str, limit: usize) -> Result<Option<Value>> {
    let Some(text) = read_declaration(code, name, limit)? else { return Ok(None) };
    let json = serde_json::from_str(&text).map_err(|error| invalid(name, error))?;
    fs_err::write(code.join(name), text)?;
    Ok(Some(json))
}

type Checked = std::result::Result<(), String>;

fn check_lock(lock: &Value) -> Checked {
    let packages = lock["packages"].as_object();
    if packages.is_some_and(|packages| packages.len() > MAX_PACKAGES) {
        return Err(format!("it lists more than {MAX_PACKAGES} packages"));
    }
    for (path, package) in packages.into_iter().flatten() {
        check_path("", path)?;
        check_package(path, package)?;
        if package["link"] == true {
            check_path("", package["resolved"].as_str().unwrap_or(""))?;
        }
    }
    check_package("", lock)
}

/// `dir` is where the package lies in the function.
fn check_package(dir: &str, package: &Value) -> Checked {
    for field in ["resolved", "version"] {
        check_wanted("", package[field].as_str().unwrap_or(""))?;
    }
    SECTIONS.iter().try_for_each(|section| check_section(dir, &package[section]))
}

fn check_section(dir: &str, section: &Value) -> Checked {
    for (name, wanted) in section.as_object().into_iter().flatten() {
        check_path("", name)?;
        match wanted.as_str() {
            Some(wanted) => check_wanted(dir, wanted)?,
            None => check_section(dir, wanted)?,
        }
    }
    Ok(())
}

fn check_wanted(dir: &str, wanted: &str) -> Checked {
    let wanted = wanted.trim();
    match wanted.split_once(':') {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("file") => check_path(dir, path),
        Some((scheme, _)) if !scheme.contains('/') => Ok(()),
        _ if wanted.contains(['/', '\\']) || wanted.starts_with('.') => check_path(dir, wanted),
        _ => Ok(()),
    }
}

/// A pattern could spell `..` with braces.
fn check_pattern(pattern: &str) -> Checked {
    check_path("", &pattern.replace(['{', '}'], "").replace(',', "/"))
}

/// It is judged by its text, so that no answer tells what exists on the host.
fn check_path(dir: &str, path: &str) -> Checked {
    let plain = percent_decode_str(path).decode_utf8_lossy().replace('\\', "/");
    let step = |depth: usize, component| match component {
        Component::Normal(name) if name != "~" => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        _ => None,
    };
    match Path::new(dir).join(plain).components().try_fold(0, step) {
        Some(_) => Ok(()),
        None => {
            let shown = format!("{path:.200}");
            Err(format!("{shown:?} is absolute, or leads out of the function"))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(manifest: &Value, lock: Option<&Value>) -> Result<Option<Declaration>> {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join(MANIFEST), format!("\u{feff}{manifest}")).unwrap();
        lock.inspect(|lock| std::fs::write(dir.path().join(LOCKS[1]), lock.to_string()).unwrap());
        Declaration::read(dir.path())
    }

    #[test]
    fn no_path_leads_out_of_the_function() {
        let plain = json!({"dependencies": {"a": "^1"}});
        let refused = |manifest: &Value, lock| {
            let error = read(manifest, lock).unwrap_err().to_string();
            assert!(error.contains("leads out of the function"), "{error}");
        };
        for wanted in ["file:..", "FILE:///etc", "../a", "/etc", "~/a", "file:a/%2e%2e/..", "..\\a"]
        {
            refused(&json!({"dependencies": {"a": wanted}}), None);
            refused(&json!({"dependencies": {"a": "1"}, "overrides": {"a": {"b": wanted}}}), None);
        }
        refused(&json!({"dependencies": {"a": "1"}, "workspaces": ["{..,a}/../*"]}), None);
        for lock in &[
            json!({"packages": {"node_modules/../../a": {}}}),
            json!({"packages": {"node_modules/a": {"link": true, "resolved": "../a"}}}),
            json!({"packages": {"node_modules/a": {"resolved": "file:../a.tgz"}}}),
            json!({"packages": {"own": {"dependencies": {"a": "file:../../a"}}}}),
            json!({"dependencies": {"a": {"dependencies": {"b": {"version": "file:../b"}}}}}),
            json!({"dependencies": {"../../a": {}}}),
        ] {
            refused(&plain, Some(lock));
        }
    }

    #[test]
    fn a_long_path_is_cut_short_in_its_error() {
        assert!(check_path("", &"../".repeat(1000)).unwrap_err().len() < 300);
    }

    #[test]
    fn what_stays_inside_is_installed() {
        let manifest =
            json!({"dependencies": {"a": "file:libs/a", "@b/c": "~1.2", "d": "npm:@e/f@1"}});
        let lock = json!({"packages": {"libs/a": {"dependencies": {"b": "file:../b"}}}});
        assert_eq!(read(&manifest, Some(&lock)).unwrap(), Some(Declaration { is_locked: true }));
        assert_eq!(read(&json!({"devDependencies": {"a": "/"}}), None).unwrap(), None);
        let many = (0..=MAX_PACKAGES).map(|number| (number.to_string(), json!({}))).collect();
        let error = read(&manifest, Some(&json!({"packages": Value::Object(many)}))).unwrap_err();
        assert_eq!(error.to_string(), "package-lock.json: it lists more than 20000 packages");
    }
}
