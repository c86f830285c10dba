//! Reads a function's requirements, refuses what names anything outside it, and rewrites the rest.
//!
//! pip gets the rewrite, which is plain ASCII and names no file of the function's choosing. So no
//! encoding or quoting can mean one thing here and another there. Each line keeps its number, for
//! pip's own messages.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use quickthaw_sys::{open_regular, text};
use walkdir::WalkDir;

use super::settings::Settings;
use super::syntax::{self, Flag, Kind};
use crate::error::{Error, Line, Refusal, Result, is_hosts_fault};
use crate::job::Job;

pub const FILE: &str = "requirements.txt";
const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_FILES: usize = 256;

/// In pip's directory: links to the wheels that lines name, and to those that `--find-links` offers.
const NAMED: &str = "named";
const OFFERED: &str = "offered";

#[derive(Debug)]
pub struct Requirements {
    /// The staged function.
    root: PathBuf,
    files: Vec<File>,
    /// Each wheel that a line names, by the path that pip is told.
    named: BTreeMap<String, PathBuf>,
    /// Each wheel that `--find-links` offers, by its file name.
    offered: BTreeMap<OsString, PathBuf>,
    searched: BTreeSet<PathBuf>,
}

#[derive(Debug)]
struct File {
    /// Within the function.
    name: PathBuf,
    /// `--requirement` or `--constraint`.
    option: &'static str,
    rewrite: String,
}

impl Requirements {
    /// Reads `requirements.txt` in `code`, and all that it includes.
    pub fn read(code: &Path, settings: &Settings) -> Result<Self> {
        let mut all = Self {
            root: fs_err::canonicalize(code)?,
            files: vec![File {
                name: FILE.into(),
                option: "--requirement",
                rewrite: String::new(),
            }],
            named: BTreeMap::new(),
            offered: BTreeMap::new(),
            searched: BTreeSet::new(),
        };
        let mut index = 0;
        while let Some(name) = all.files.get(index).map(|file| file.name.clone()) {
            let mut rewrite = Vec::new();
            for (number, text) in syntax::lines(&read_file(&all.root, &name)?) {
                let line = Line { file: name.clone(), number };
                rewrite.resize(number - 1, String::new());
                rewrite.push(all.rewrite_line(&line, &text, settings)?);
            }
            all.files[index].rewrite = rewrite.join("\n");
            index += 1;
        }
        Ok(all)
    }

    /// Writes the rewrite into `scratch`, where `job` runs pip.
    pub fn pass_on(&self, scratch: &Path, job: &mut Job<'_>) -> io::Result<()> {
        for (index, file) in self.files.iter().enumerate() {
            let alias = format!("rewrite-{index}.txt");
            fs_err::write(scratch.join(&alias), &file.rewrite)?;
            job.command.args([file.option, &alias]);
            job.replace_in_messages(&alias, &file.name.to_string_lossy());
        }
        fs_err::create_dir(scratch.join(OFFERED))?;
        for (name, wheel) in &self.offered {
            symlink(wheel, scratch.join(OFFERED).join(name))?;
        }
        for (alias, wheel) in &self.named {
            let link = scratch.join(alias);
            fs_err::create_dir_all(link.parent().unwrap_or(scratch))?;
            symlink(wheel, link)?;
        }
        job.sandbox.allow_reading([&self.root]);
        Ok(())
    }

    fn rewrite_line(&mut self, line: &Line, text: &str, settings: &Settings) -> Result<String> {
        if text.contains("${") {
            return Err(line.refuse(Refusal::Variable));
        }
        let (requirement, flags) = syntax::split(text).map_err(|cause| line.refuse(cause))?;
        let mut words = Vec::new();
        if !requirement.is_empty() {
            words.push(self.rewrite_requirement(line, requirement)?);
        }
        for flag in flags {
            words.extend(self.rewrite_flag(line, &flag, settings)?);
        }
        Ok(words.join(" "))
    }

    /// What pip is to see of `flag`, if anything.
    fn rewrite_flag(
        &mut self,
        line: &Line,
        flag: &Flag,
        settings: &Settings,
    ) -> Result<Option<String>> {
        let Flag { name, kind, value } = flag;
        match kind {
            Kind::Switch => return Ok(Some((*name).to_owned())),
            Kind::Hash if is_made_of(value, ":") => return Ok(Some(format!("{name}={value}"))),
            Kind::Hash => return Err(line.refuse(Refusal::Malformed)),
            Kind::Requirement | Kind::Constraint => {
                return self.include(line, name, value).map(|()| None);
            }
            Kind::Index | Kind::FindLinks if settings.has_source(value) => {}
            Kind::TrustedHost if settings.covers_host(value) => {}
            Kind::FindLinks if syntax::local_path(value).is_some() => {
                self.offer(line, value)?;
                return Ok(Some(format!("{name} {OFFERED}")));
            }
            Kind::Index | Kind::FindLinks | Kind::TrustedHost => {
                return Err(line.refuse(Refusal::Index));
            }
            Kind::NoBinary if value == ":none:" => {}
            Kind::NoBinary | Kind::Editable => return Err(line.refuse(Refusal::NotAWheel)),
            Kind::Unused => {}
        }
        tracing::debug!(%line, "ignoring {name}, which changes nothing on this host");
        Ok(None)
    }

    fn include(&mut self, line: &Line, option: &'static str, location: &str) -> Result<()> {
        // pip looks for a path beside the file that names it, and for a URL in its own directory.
        let base = if location.starts_with("file:") { Path::new("") } else { line.dir() };
        let name = within(base, location).map_err(|cause| line.refuse(cause))?;
        if !self.find(line, &name)?.is_some_and(|path| path.is_file()) {
            return Err(line.refuse(Refusal::Missing(location.to_owned())));
        }
        if self.files.iter().any(|file| file.name == name && file.option == option) {
            return Ok(());
        }
        if self.files.len() == MAX_FILES {
            return Err(line.refuse(Refusal::TooManyFiles(MAX_FILES)));
        }
        self.files.push(File { name, option, rewrite: String::new() });
        Ok(())
    }

    /// Notes the wheels at `location`. A page of links could name any URL, so it is never read, and
    /// stands for all wheels beneath its directory.
    fn offer(&mut self, line: &Line, location: &str) -> Result<()> {
        let beside = within(line.dir(), location).map_err(|cause| line.refuse(cause))?;
        let mut found = self.find(line, &beside)?;
        if let (None, Ok(from_top)) = (&found, within(Path::new(""), location)) {
            found = self.find(line, &from_top)?;
        }
        let Some(mut path) = found else {
            tracing::debug!(%line, "ignoring --find-links, which names nothing that exists");
            return Ok(());
        };
        if is_page(&path) {
            path.pop();
        }
        if !self.searched.insert(path.clone()) {
            return Ok(());
        }
        let list = |depth| -> io::Result<Vec<PathBuf>> {
            let entries = WalkDir::new(&path).max_depth(depth).sort_by_file_name().into_iter();
            entries.map(|entry| Ok(entry?.into_path())).collect()
        };
        let mut paths = list(1)?;
        if paths.iter().any(|path| is_page(path)) {
            paths = list(usize::MAX)?;
        }
        for wheel in paths.iter().filter(|path| path.extension().is_some_and(|end| end == "whl")) {
            if let (Some(name), Some(wheel)) = (wheel.file_name(), self.find(line, wheel)?) {
                self.offered.entry(name.to_owned()).or_insert(wheel);
            }
        }
        Ok(())
    }

    fn rewrite_requirement(&mut self, line: &Line, text: &str) -> Result<String> {
        let (subject, marker) = text.split_once(';').unwrap_or((text, ""));
        let subject = subject.trim();
        let marker = marker.trim();
        let mut rewrite = match is_specifier(subject) && !is_archive(split_extras(subject).0) {
            true => subject.to_owned(),
            false => self.rewrite_wheel(line, subject, !marker.is_empty())?,
        };
        if !marker.is_empty() {
            rewrite = format!("{rewrite} ; {marker}");
        }
        // None of this may become an option, a comment, a variable or another line.
        let is_plain = |c: char| matches!(c, ' '..='~' | '\t') && !matches!(c, '\\' | '$');
        let has_option = rewrite.split_whitespace().any(|word| word.starts_with(['-', '#']));
        if has_option || !rewrite.chars().all(is_plain) {
            return Err(line.refuse(Refusal::Malformed));
        }
        Ok(rewrite)
    }

    /// `subject` is `LOCATION[EXTRAS]` or `NAME[EXTRAS] @ LOCATION`.
    fn rewrite_wheel(&mut self, line: &Line, subject: &str, has_marker: bool) -> Result<String> {
        let named = subject.split_once('@').filter(|(name, _)| is_specifier(name));
        let (location, extras) = named.map_or(split_extras(subject), |(_, at)| (at.trim(), ""));
        let name = within(Path::new(""), location).map_err(|cause| line.refuse(cause))?;
        let wheel = self.find(line, &name)?;
        let file_name = name.file_name().unwrap_or_default().to_string_lossy();
        if !file_name.ends_with(".whl") {
            let is_path = wheel.is_some() || location.contains('/') || is_archive(location);
            return Err(line.refuse(if is_path { Refusal::NotAWheel } else { Refusal::Malformed }));
        }
        let project = match named {
            Some((project, _)) => project.trim().to_owned(),
            None => format!("{}{extras}", file_name.split('-').next().unwrap_or_default()),
        };
        if !is_specifier(&project) || !is_made_of(&file_name, "._-+!") {
            return Err(line.refuse(Refusal::Malformed));
        }
        // Wheels of one name may lie in several directories.
        let key = blake3::hash(name.as_os_str().as_encoded_bytes()).to_hex();
        let alias = format!("{NAMED}/{}/{file_name}", &key[..8]);
        match wheel {
            Some(wheel) => _ = self.named.insert(alias.clone(), wheel),
            // It may be for another platform.
            None if has_marker => {}
            None => return Err(line.refuse(Refusal::Missing(location.to_owned()))),
        }
        // The fragment of a URL may hold a checksum.
        let fragment = location.split_once('#').filter(|(_, text)| is_made_of(text, "=&._-"));
        let fragment = fragment.map(|(_, text)| format!("#{text}")).unwrap_or_default();
        Ok(format!("{project} @ file:{alias}{fragment}"))
    }

    /// Where `name` is in the staged function, if it exists.
    fn find(&self, line: &Line, name: &Path) -> Result<Option<PathBuf>> {
        match self.root.join(name).canonicalize() {
            Ok(path) if path.starts_with(&self.root) => Ok(Some(path)),
            Ok(_) => Err(line.refuse(Refusal::Outside)),
            Err(error) if is_hosts_fault(&error) => Err(error.into()),
            Err(_) => Ok(None),
        }
    }
}

impl Line {
    fn refuse(&self, source: Refusal) -> Error {
        Error::Requirement { line: self.clone(), source }
    }

    fn dir(&self) -> &Path {
        self.file.parent().unwrap_or(Path::new(""))
    }
}

/// The name of `location` within the function. It is judged by its text, so that no answer tells
/// what exists on the host.
fn within(base: &Path, location: &str) -> std::result::Result<PathBuf, Refusal> {
    let mut name = base.to_owned();
    for component in syntax::local_path(location).ok_or(Refusal::Url)?.components() {
        match component {
            Component::Normal(part) => name.push(part),
            Component::CurDir => {}
            Component::ParentDir if name.pop() => {}
            _ => return Err(Refusal::Outside),
        }
    }
    Ok(name)
}

fn read_file(root: &Path, name: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    open_regular(&root.join(name))
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(Error::in_source(name))?;
    let lossy = String::from_utf8_lossy(&bytes);
    let declares_encoding = |line: &str| line.starts_with('#') && line.contains("coding");
    match text::read_text(&name.to_string_lossy(), bytes.as_slice(), MAX_FILE_BYTES) {
        // Requirements are ASCII, so the encoding that a file declares only matters to its comments.
        Err(text::Error::NotUnicode { .. }) if lossy.lines().take(2).any(declares_encoding) => {
            Ok(lossy.into_owned())
        }
        result => Ok(result?),
    }
}

/// A project with extras and versions. It has none of the characters of a path or a URL.
fn is_specifier(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric()) && is_made_of(text, " \t._-[],()<>=!~*+")
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

fn is_archive(text: &str) -> bool {
    let ends = [".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz"];
    ends.iter().any(|end| text.ends_with(end))
}

fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == "html" || end == "htm") && path.is_file()
}

fn split_extras(text: &str) -> (&str, &str) {
    text.split_at(text.rfind('[').filter(|_| text.ends_with(']')).unwrap_or(text.len()))
}
