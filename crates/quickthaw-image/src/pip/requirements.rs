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
use super::syntax::{self, Flag, Kind, is_archive};
use super::vendored::Vendored;
use crate::archive;
use crate::error::{Error, Line, Refusal, Result, is_hosts_fault};
use crate::job::Job;

pub const FILE: &str = "requirements.txt";
const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_FILES: usize = 256;

/// In pip's directory: the packages that lines name, and links to those that `--find-links` offers.
const NAMED: &str = "named";
const OFFERED: &str = "offered";

/// The lines of one file, each with its number.
#[derive(Debug)]
pub struct List {
    /// Within the function.
    pub name: PathBuf,
    pub option: &'static str,
    pub lines: Vec<(usize, String)>,
}

impl List {
    pub const REQUIRED: &str = "--requirement";
    pub const CONSTRAINING: &str = "--constraint";

    pub fn read(root: &Path, name: &Path, option: &'static str) -> Result<Self> {
        Ok(Self { name: name.into(), option, lines: syntax::lines(&read_file(root, name)?) })
    }

    pub fn of(name: &str, lines: impl IntoIterator<Item = String>) -> Self {
        Self { name: name.into(), option: Self::REQUIRED, lines: (1..).zip(lines).collect() }
    }
}

#[derive(Debug)]
pub struct Requirements {
    /// The staged function.
    root: PathBuf,
    /// Those that have been checked hold their rewrite.
    lists: Vec<List>,
    /// Each file or project directory that a line names, by the path that pip is told.
    named: BTreeMap<String, PathBuf>,
    /// Each file that `--find-links` offers, by its name.
    offered: BTreeMap<OsString, PathBuf>,
    searched: BTreeSet<PathBuf>,
}

impl Requirements {
    /// Checks `lists`, and all files in `code` that they include. What is `vendored` is left out.
    pub fn check(
        code: &Path,
        lists: Vec<List>,
        vendored: &Vendored,
        settings: &Settings,
    ) -> Result<Self> {
        let mut all = Self {
            root: fs_err::canonicalize(code)?,
            lists,
            named: BTreeMap::new(),
            offered: BTreeMap::new(),
            searched: BTreeSet::new(),
        };
        let mut index = 0;
        while let Some(list) = all.lists.get_mut(index) {
            let name = list.name.clone();
            let mut lines = std::mem::take(&mut list.lines);
            lines.retain(|(_, text)| list.option == List::CONSTRAINING || !vendored.has(text));
            for (number, text) in &mut lines {
                let line = Line { file: name.clone(), number: *number };
                *text = all.rewrite_line(&line, text, settings)?;
            }
            all.lists[index].lines = lines;
            index += 1;
        }
        Ok(all)
    }

    /// Of the first list.
    pub fn name(&self) -> String {
        self.lists.first().map(|list| list.name.display().to_string()).unwrap_or_default()
    }

    /// Writes the rewrite into `scratch`, where pip is to run.
    pub fn write(&self, scratch: &Path) -> Result<()> {
        fs_err::create_dir_all(scratch.join(OFFERED))?;
        for (index, list) in self.lists.iter().enumerate() {
            let mut rewrite = Vec::new();
            for (number, text) in &list.lines {
                rewrite.resize(rewrite.len().max(number - 1), "");
                rewrite.push(text);
            }
            fs_err::write(scratch.join(alias_of(index)), rewrite.join("\n"))?;
        }
        for (name, file) in &self.offered {
            symlink(file, scratch.join(OFFERED).join(name))?;
        }
        for (alias, path) in &self.named {
            let target = scratch.join(alias);
            fs_err::create_dir_all(target.parent().unwrap_or(scratch))?;
            match path.is_dir() {
                true => archive::pack(path, Path::new(""), fs_err::File::create_new(target)?)?,
                false => symlink(path, target)?,
            }
        }
        Ok(())
    }

    pub fn pass_on(&self, job: &mut Job<'_>) {
        for (index, list) in self.lists.iter().enumerate() {
            job.command.args([list.option, &alias_of(index)]);
            job.replace_in_messages(&alias_of(index), &list.name.to_string_lossy());
        }
        job.sandbox.allow_reading([&self.root]);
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
            Kind::Format if is_made_of(value, ":,._-") => {
                return Ok(Some(format!("{name}={value}")));
            }
            Kind::Format => return Err(line.refuse(Refusal::Malformed)),
            // The guest cannot write to the project, so it is installed like any other.
            Kind::Editable => return self.rewrite_requirement(line, value).map(Some),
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
        if self.lists.iter().any(|list| list.name == name && list.option == option) {
            return Ok(());
        }
        if self.lists.len() == MAX_FILES {
            return Err(line.refuse(Refusal::TooManyFiles(MAX_FILES)));
        }
        self.lists.push(List::read(&self.root, &name, option)?);
        Ok(())
    }

    /// Notes the packages at `location`. A page of links could name any URL, so it is never read, and
    /// stands for all packages beneath its directory.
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
        for file in paths.iter().filter(|path| is_archive(&path.to_string_lossy())) {
            if let (Some(name), Some(file)) = (file.file_name(), self.find(line, file)?) {
                self.offered.entry(name.to_owned()).or_insert(file);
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
            false => self.rewrite_location(line, subject, !marker.is_empty())?,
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
    fn rewrite_location(&mut self, line: &Line, subject: &str, has_marker: bool) -> Result<String> {
        let named = subject.split_once('@').filter(|(name, _)| is_specifier(name));
        let (location, extras) = named.map_or(split_extras(subject), |(_, at)| (at.trim(), ""));
        let name = within(Path::new(""), location).map_err(|cause| line.refuse(cause))?;
        let found = self.find(line, &name)?;
        let mut file_name = name.file_name().unwrap_or_default().to_string_lossy();
        if found.as_ref().is_some_and(|path| path.is_dir()) {
            // pip would run a project's code. It gets an archive of it, as of any other source.
            let folder = file_name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            file_name =
                format!("{}.tar", if folder.is_empty() { "function" } else { &folder }).into();
        } else if !is_archive(&file_name) {
            let is_path = found.is_none() && location.contains('/');
            let cause =
                if is_path { Refusal::Missing(location.into()) } else { Refusal::Malformed };
            return Err(line.refuse(cause));
        }
        let of_wheel =
            || Some(format!("{}{extras}", file_name.strip_suffix(".whl")?.split('-').next()?));
        let project = named.map(|(project, _)| project.trim().to_owned()).or_else(of_wheel);
        let is_plain = project.as_deref().is_none_or(is_specifier) && is_made_of(extras, "[],._- ");
        if !is_plain || !is_made_of(&file_name, "._-+!") {
            return Err(line.refuse(Refusal::Malformed));
        }
        // Files of one name may lie in several directories.
        let key = blake3::hash(name.as_os_str().as_encoded_bytes()).to_hex();
        let alias = format!("{NAMED}/{}/{file_name}", &key[..8]);
        match found {
            Some(path) => _ = self.named.insert(alias.clone(), path),
            // It may be for another platform.
            None if has_marker => {}
            None => return Err(line.refuse(Refusal::Missing(location.to_owned()))),
        }
        // The fragment of a URL may hold a checksum.
        let fragment = location.split_once('#').filter(|(_, text)| is_made_of(text, "=&._-"));
        let fragment = fragment.map(|(_, text)| format!("#{text}")).unwrap_or_default();
        Ok(match project {
            Some(project) => format!("{project} @ file:{alias}{fragment}"),
            None => format!("./{alias}{extras}"),
        })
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

fn alias_of(index: usize) -> String {
    format!("rewrite-{index}.txt")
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

fn is_page(path: &Path) -> bool {
    syntax::is_html(path) && path.is_file()
}

fn split_extras(text: &str) -> (&str, &str) {
    text.split_at(text.rfind('[').filter(|_| text.ends_with(']')).unwrap_or(text.len()))
}
