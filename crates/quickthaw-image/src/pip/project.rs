//! Requirements that are declared in `pyproject.toml` or `Pipfile.lock`, as the lines that pip takes.

use std::collections::BTreeMap;
use std::path::Path;

use quickthaw_sys::Observer;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::{Spanned, Table, Value};

use super::requirements::List;
use crate::source::read_declaration;
use crate::{Error, Result};

pub const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_LOCK_BYTES: usize = 32 << 20;

const PYPROJECT: &str = "pyproject.toml";

#[derive(Default, Deserialize)]
#[serde(default)]
struct PyProject {
    project: Project,
    tool: Tools,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Project {
    dependencies: Vec<Spanned<String>>,
    dynamic: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tools {
    poetry: Poetry,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Poetry {
    dependencies: BTreeMap<Spanned<String>, Value>,
}

/// What `uv.lock` and `poetry.lock` have in common.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Lock {
    package: Vec<Locked>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Locked {
    name: String,
    version: String,
    source: Table,
}

#[derive(Deserialize)]
struct PipfileLock {
    default: BTreeMap<String, Pinned>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Pinned {
    version: Option<String>,
    markers: Option<String>,
}

fn invalid(file: &str, flaw: impl ToString) -> Error {
    Error::Declaration { file: file.into(), flaw: format!("{:.500}", flaw.to_string().trim_end()) }
}

/// `None` if there is no such file.
pub fn read_toml<T: DeserializeOwned>(dir: &Path, name: &str) -> Result<Option<T>> {
    let limit = if name == PYPROJECT { MAX_FILE_BYTES } else { MAX_LOCK_BYTES };
    let text = read_declaration(dir, name, limit)?;
    text.map(|text| toml::from_str(&text).map_err(|error| invalid(name, error))).transpose()
}

/// The requirements, and then the constraints of their lock file. It is empty if nothing is declared.
pub fn lists(code: &Path, observer: &dyn Observer) -> Result<Vec<List>> {
    let text = read_declaration(code, PYPROJECT, MAX_FILE_BYTES)?.unwrap_or_default();
    let PyProject { project, tool } = toml::from_str(&text).map_err(|e| invalid(PYPROJECT, e))?;
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line_of = |at: usize| line_ends.partition_point(|&end| end < at) + 1;
    let mut lines: Vec<_> = project
        .dependencies
        .into_iter()
        .map(|it| (line_of(it.span().start), it.into_inner()))
        .collect();
    if lines.is_empty() {
        for (name, wanted) in
            tool.poetry.dependencies.iter().filter(|(name, _)| name.get_ref() != "python")
        {
            let number = line_of(name.span().start);
            let choices = wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice);
            lines.extend(
                choices.iter().filter_map(|it| Some((number, from_poetry(name.get_ref(), it)?))),
            );
        }
        lines.sort();
    }
    if lines.is_empty() {
        if project.dynamic.iter().any(|field| field == "dependencies") {
            observer
                .warn("pyproject.toml computes its dependencies, so list them in requirements.txt");
        }
        return Ok(Vec::from_iter(from_pipfile(code)?));
    }
    let mut lists = vec![List { name: PYPROJECT.into(), option: List::REQUIRED, lines }];
    for name in ["uv.lock", "poetry.lock"] {
        if let Some(lock) = read_toml(code, name)? {
            lists.push(List { option: List::CONSTRAINING, ..List::of(name, pins(lock)) });
            break;
        }
    }
    Ok(lists)
}

/// A project with several versions, each for other platforms, is left to pip.
fn pins(Lock { package }: Lock) -> Vec<String> {
    let mut versions = BTreeMap::<_, Vec<_>>::new();
    for Locked { name, version, source } in package {
        if source.is_empty() || source.contains_key("registry") {
            versions.entry(name).or_default().push(version);
        }
    }
    versions.retain(|_, versions| versions.len() == 1);
    versions.iter().map(|(name, versions)| format!("{name}=={}", versions[0])).collect()
}

fn from_pipfile(code: &Path) -> Result<Option<List>> {
    const NAME: &str = "Pipfile.lock";
    let Some(text) = read_declaration(code, NAME, MAX_LOCK_BYTES)? else { return Ok(None) };
    let lock: PipfileLock = serde_json::from_str(&text).map_err(|error| invalid(NAME, error))?;
    let line = |(name, Pinned { version, markers }): (String, Pinned)| {
        let version =
            version.ok_or_else(|| invalid(NAME, format!("{name} is not from an index")))?;
        Ok(format!("{name}{version};{}", markers.unwrap_or_default()))
    };
    Ok(Some(List::of(NAME, lock.default.into_iter().map(line).collect::<Result<Vec<_>>>()?)))
}

/// `None` for a dependency that only an extra asks for.
fn from_poetry(name: &str, wanted: &Value) -> Option<String> {
    let field = |name| wanted.get(name).and_then(Value::as_str);
    if wanted.get("optional").and_then(Value::as_bool) == Some(true) {
        return None;
    }
    let extras = wanted.get("extras").and_then(Value::as_array).into_iter().flatten();
    let extras = extras.filter_map(Value::as_str).collect::<Vec<_>>().join(",");
    let subject = if extras.is_empty() { name.into() } else { format!("{name}[{extras}]") };
    let versions = match ["path", "url", "git"].into_iter().find_map(field) {
        Some(location) => format!(" @ {location}"),
        None => specifiers(wanted.as_str().or(field("version")).unwrap_or("*")).join(","),
    };
    let pythons = field("python").and_then(python_marker);
    let platform = field("platform").map(|platform| format!("sys_platform == '{platform}'"));
    let given = field("markers").map(|it| format!("({it})"));
    let markers = [pythons, platform, given].into_iter().flatten();
    Some(format!("{subject}{versions} ; {}", markers.collect::<Vec<_>>().join(" and ")))
}

/// `None` if every Python meets the constraints.
fn python_marker(constraints: &str) -> Option<String> {
    let comparison = |specifier: &String| {
        let (operator, version) = specifier.split_at(specifier.find(char::is_numeric).unwrap_or(0));
        // `3.12` alone stands for each of its releases.
        let is_series = ["==", "!="].contains(&operator) && version.matches('.').count() < 2;
        let variable = if is_series { "python_version" } else { "python_full_version" };
        format!("{variable} {operator} '{version}'")
    };
    let alternative = |constraints| {
        let comparisons: Vec<_> = specifiers(constraints).iter().map(comparison).collect();
        (!comparisons.is_empty()).then(|| comparisons.join(" and "))
    };
    let alternatives = constraints.split('|').filter(|part| !part.is_empty()).map(alternative);
    match &alternatives.collect::<Option<Vec<_>>>()?[..] {
        [] => None,
        [only] => Some(only.clone()),
        several => Some(format!("({})", several.join(" or "))),
    }
}

/// Poetry's constraints as those of PEP 440. That has no alternatives, so the last one is taken.
fn specifiers(constraints: &str) -> Vec<String> {
    let mut specifiers = Vec::new();
    for constraint in split_constraints(constraints.rsplit('|').next().unwrap_or("")) {
        let version = constraint.trim_start_matches(['^', '~']);
        let numbers: Vec<u64> = version.split('.').map_while(|part| part.parse().ok()).collect();
        let last = numbers.len().saturating_sub(1);
        let fixed = match constraint.as_bytes() {
            b"*" => continue,
            [b'^', ..] => numbers.iter().position(|&number| number > 0).unwrap_or(last),
            [b'~', b'0'..=b'9', ..] => last.min(1),
            [b'0'..=b'9', ..] => {
                specifiers.push(format!("=={constraint}"));
                continue;
            }
            _ => {
                specifiers.push(constraint);
                continue;
            }
        };
        let kept = numbers.iter().take(fixed).map(|number| format!("{number}."));
        let next = numbers.get(fixed).unwrap_or(&0).saturating_add(1);
        specifiers.extend([format!(">={version}"), format!("<{}{next}", kept.collect::<String>())]);
    }
    specifiers
}

/// Commas or spaces lie between them, and a space may also follow an operator.
fn split_constraints(text: &str) -> Vec<String> {
    let mut constraints: Vec<String> = Vec::new();
    for word in text.split(',').flat_map(str::split_whitespace) {
        match constraints.last_mut() {
            Some(operator) if operator.ends_with(['<', '>', '=', '^', '~']) => {
                operator.push_str(word)
            }
            _ => constraints.push(word.into()),
        }
    }
    constraints
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(files: &[(&str, &str)]) -> Result<Vec<(usize, String)>> {
        let dir = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| std::fs::write(dir.path().join(name), text).unwrap());
        let lines = lists(dir.path(), &())?.into_iter().flat_map(|list| list.lines);
        Ok(lines.map(|(at, line)| (at, line.trim_end_matches([' ', ';']).into())).collect())
    }

    #[test]
    fn a_lock_file_pins_what_the_project_asks_for() {
        let project = "\u{feff}[project]\r\ndependencies = [\r\n'a>1',\r\n]\r\n";
        let lock = "package = [{name='a', version='2', source.registry='x'}, {name='b', version='1'},\
            {name='b', version='2'}, {name='own', version='0', source.virtual='.'}]";
        let found = lines(&[(PYPROJECT, project), ("uv.lock", lock)]).unwrap();
        assert_eq!(found, [(3, "a>1".into()), (1, "a==2".into())]);
        assert_eq!(lines(&[(PYPROJECT, "[tool.ruff]")]).unwrap(), []);
        let error = lines(&[(PYPROJECT, "\n[project")]).unwrap_err().to_string();
        assert!(error.starts_with("pyproject.toml: ") && error.contains("line 2"), "{error}");
        let pipfile = r#"{"default": {"a": {"version": "==1"}}, "develop": {"b": {}}}"#;
        assert_eq!(lines(&[("Pipfile.lock", pipfile)]).unwrap(), [(1, "a==1".into())]);
    }

    #[test]
    fn poetrys_constraints_mean_the_same_to_pip() {
        for (wanted, line) in [
            ("'*'", "a"),
            ("'1.2.*'", "a==1.2.*"),
            ("'^1.2.3'", "a>=1.2.3,<2"),
            ("'^0.2.3'", "a>=0.2.3,<0.3"),
            ("'^0.0'", "a>=0.0,<0.1"),
            ("'~1.2.3'", "a>=1.2.3,<1.3"),
            ("'~1'", "a>=1,<2"),
            ("'>= 1, ~=1.4'", "a>=1,~=1.4"),
            (
                "{version='1', extras=['b'], python='<3.11'}",
                "a[b]==1 ; python_full_version < '3.11'",
            ),
            ("'>=1.2 < 2'", "a>=1.2,<2"),
            ("'~ 1.2'", "a>=1.2,<1.3"),
            ("{version='1', python='3.12'}", "a==1 ; python_version == '3.12'"),
            (
                "{version='1', python='3.11 || >=3.13'}",
                "a==1 ; (python_version == '3.11' or python_full_version >= '3.13')",
            ),
            ("{path='./a'}", "a @ ./a"),
        ] {
            let text =
                format!("[tool.poetry.dependencies]\npython='^3'\na={wanted}\nb.optional=true");
            assert_eq!(lines(&[(PYPROJECT, &text)]).unwrap(), [(3, line.into())]);
        }
    }
}
