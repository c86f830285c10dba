//! What starts a server, and where it may write.

use std::path::{Component, Path, PathBuf};

use quickthaw_protocol::Writable;
use quickthaw_sys::text::read_text_file;
use serde_json::Value;

use crate::error::if_present;
use crate::{Error, Result, Spec};

const MAX_FILE_BYTES: usize = 1 << 20;

/// The files that can say how to start a server.
pub const START_FILES: [&str; 3] = ["bootstrap", "Procfile", "package.json"];

#[derive(Debug, PartialEq, Eq)]
pub struct Command {
    /// For a shell.
    pub text: String,
    /// A `Procfile`'s other processes, which are not run.
    pub ignored: Vec<String>,
}

/// `None` stands for the `bootstrap` in `code` or in the layers at `opt`.
pub fn command(code: &Path, opt: &Path, given: Option<&str>) -> Result<Option<Command>> {
    let is_file =
        |path: PathBuf| Result::Ok(if_present(path.metadata())?.is_some_and(|it| it.is_file()));
    let read = |name| {
        let text =
            is_file(code.join(name))?.then(|| read_text_file(&code.join(name), MAX_FILE_BYTES));
        Result::Ok(text.transpose()?)
    };
    let plain = |text: &str| Ok(Some(Command { text: text.into(), ignored: Vec::new() }));
    if let Some(given) = given {
        return plain(given);
    }
    if is_file(code.join("bootstrap"))? || is_file(opt.join("bootstrap"))? {
        return Ok(None);
    }
    if let Some(text) = read("Procfile")? {
        return in_procfile(&text).map(Some);
    }
    let manifest = read("package.json")?.ok_or(Error::NoServerCommand)?;
    let flawed = |error: serde_json::Error| Error::Declaration {
        file: "package.json".into(),
        flaw: error.to_string(),
    };
    let scripts = &serde_json::from_str::<Value>(&manifest).map_err(flawed)?["scripts"];
    // npm itself would stay in the guest's memory, and does not always pass signals on.
    let default = is_file(code.join("server.js"))?.then_some("node server.js");
    let start = scripts["start"].as_str().or(default).ok_or(Error::NoServerCommand)?;
    match scripts["prestart"].as_str() {
        Some(before) => plain(&format!("({before}) && {start}")),
        None => plain(start),
    }
}

fn in_procfile(text: &str) -> Result<Command> {
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    let processes = lines.filter_map(|line| line.split_once(':'));
    let (web, others): (Vec<_>, Vec<_>) = processes.partition(|(name, _)| name.trim() == "web");
    let text = web.last().map(|(_, command)| command.trim()).filter(|it| !it.is_empty());
    let no_web = || Error::Declaration {
        file: "Procfile".into(),
        flaw: "it has no line `web: COMMAND`".into(),
    };
    let ignored = others.into_iter().map(|(name, _)| name.trim().to_owned()).collect();
    Ok(Command { text: text.ok_or_else(no_web)?.into(), ignored })
}

pub fn in_shell(text: &str) -> Vec<String> {
    ["/bin/sh", "-c", text].map(String::from).into()
}

/// `declared` are an image's `VOLUME`s. The user may make one of them scratch.
pub fn writable(spec: &Spec<'_>, working_directory: &str, declared: &[String]) -> Result<Writable> {
    let resolve = |paths: &[String]| {
        let mut paths: Vec<_> =
            paths.iter().map(|path| absolute(working_directory, path)).collect();
        paths.sort();
        paths.dedup();
        paths
    };
    let (scratch, mut volumes) = (resolve(spec.scratch), resolve(spec.volumes));
    if let Some(path) = volumes.iter().find(|path| scratch.contains(path)) {
        return Err(Error::ScratchAndVolume(path.clone()));
    }
    for path in resolve(declared) {
        if !Writable::is_temporary(&path) && !scratch.contains(&path) && !volumes.contains(&path) {
            volumes.push(path);
        }
    }
    let checked = |paths: Vec<PathBuf>, what, suits: fn(&Path) -> bool| {
        let check = |path: PathBuf| match suits(&path) {
            true => Ok(path.display().to_string()),
            false => Err(Error::SystemPath { what, path }),
        };
        paths.into_iter().map(check).collect::<Result<_>>()
    };
    Ok(Writable {
        scratch: checked(scratch, "scratch", Writable::suits_scratch)?,
        volumes: checked(volumes, "on a volume", Writable::suits_volume)?,
    })
}

/// By the text alone. The agent follows links, and checks again.
fn absolute(working_directory: &str, path: &str) -> PathBuf {
    let mut absolute = PathBuf::from("/");
    for component in Path::new(working_directory).join(path).components() {
        match component {
            Component::Normal(name) => absolute.push(name),
            Component::ParentDir => _ = absolute.pop(),
            _ => {}
        }
    }
    absolute
}

#[cfg(test)]
mod tests {
    use super::*;

    fn command_of(files: &[(&str, &str)]) -> Result<Option<Command>> {
        let dir = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| std::fs::write(dir.path().join(name), text).unwrap());
        command(dir.path(), &dir.path().join("opt"), None)
    }

    #[test]
    fn a_bootstrap_goes_before_a_procfile_and_that_before_npm() {
        let procfile = ("Procfile", "\u{feff}# web: old\r\nrelease: a\r\nweb: b -b :$PORT\r\n");
        let package = ("package.json", r#"{"scripts": {"prestart": "c", "start": "d"}}"#);
        assert_eq!(command_of(&[("bootstrap", ""), procfile, package]).unwrap(), None);
        let web = Command { text: "b -b :$PORT".into(), ignored: vec!["release".into()] };
        assert_eq!(command_of(&[procfile, package]).unwrap(), Some(web));
        let text = |files: &[(&str, &str)]| command_of(files).unwrap().unwrap().text;
        assert_eq!(text(&[package]), "(c) && d");
        assert_eq!(text(&[("package.json", "{}"), ("server.js", "")]), "node server.js");
        let error = |files: &[(&str, &str)]| command_of(files).unwrap_err().to_string();
        assert!(error(&[("Procfile", "worker: a")]).contains("no line `web: COMMAND`"));
        assert!(error(&[("package.json", "{}")]).contains("nothing says how"));
    }

    fn writable_of(scratch: &[&str], volumes: &[&str], declared: &[&str]) -> Result<Writable> {
        let [scratch, volumes, declared] = [scratch, volumes, declared]
            .map(|it| it.iter().map(|&it| it.into()).collect::<Vec<_>>());
        writable(
            &Spec { scratch: &scratch, volumes: &volumes, ..Spec::of("".as_ref()) },
            "/app",
            &declared,
        )
    }

    #[test]
    fn paths_start_at_the_working_directory_and_an_images_volumes_count() {
        let found = writable_of(&["/logs/"], &[".", "a/../../db"], &["/db", "/logs", "/tmp", "/b"]);
        assert_eq!(found.unwrap().volumes, ["/app", "/db", "/b"]);
        assert!(matches!(writable_of(&["a"], &["/app/a"], &[]), Err(Error::ScratchAndVolume(_))));
    }

    #[test]
    fn no_volume_goes_where_the_system_is() {
        for path in ["/", "..", "/proc/1", "/tmp/a", "/etc", "/usr", "/var", "/var/runtime/a"] {
            assert!(
                matches!(writable_of(&[], &[path], &[]), Err(Error::SystemPath { .. })),
                "{path}"
            );
        }
        assert!(
            writable_of(&["/", "/etc"], &["/etc/app", "/usr/src/app", "/var/lib"], &[]).is_ok()
        );
        assert!(writable_of(&["/sys"], &[], &[]).is_err());
    }
}
