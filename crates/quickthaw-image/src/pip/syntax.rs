//! The syntax of pip's requirement files: lines, options and locations.

use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::Refusal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Requirement,
    Constraint,
    Editable,
    Hash,
    FindLinks,
    Index,
    TrustedHost,
    /// Chooses between wheels and source, for the projects that it names.
    Format,
    /// Has no value, and names nothing.
    Switch,
    /// Has no bearing on which wheels are installed.
    Unused,
}

const OPTIONS: [(&str, Option<&str>, Kind); 18] = [
    ("--config-settings", Some("-C"), Kind::Unused),
    ("--constraint", Some("-c"), Kind::Constraint),
    ("--editable", Some("-e"), Kind::Editable),
    ("--extra-index-url", None, Kind::Index),
    ("--find-links", Some("-f"), Kind::FindLinks),
    ("--global-option", None, Kind::Unused),
    ("--hash", None, Kind::Hash),
    ("--index-url", Some("-i"), Kind::Index),
    ("--no-binary", None, Kind::Format),
    ("--no-index", None, Kind::Switch),
    ("--only-binary", None, Kind::Format),
    ("--pre", None, Kind::Switch),
    ("--prefer-binary", None, Kind::Switch),
    ("--pypi-url", None, Kind::Index),
    ("--require-hashes", None, Kind::Switch),
    ("--requirement", Some("-r"), Kind::Requirement),
    ("--trusted-host", None, Kind::TrustedHost),
    ("--use-feature", None, Kind::Unused),
];

#[derive(Debug)]
pub struct Flag {
    /// In full, however it was written.
    pub name: &'static str,
    pub kind: Kind,
    pub value: String,
}

/// The lines that say something, each with its number. Continued lines are joined, and comments dropped.
pub fn lines(text: &str) -> Vec<(usize, String)> {
    let is_break =
        |c| matches!(c, '\n'..='\r' | '\x1c'..='\x1e' | '\u{85}' | '\u{2028}' | '\u{2029}');
    // A file that was converted to UTF-16 may have kept its first byte-order mark.
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let mut lines: Vec<(usize, String)> = Vec::new();
    let mut is_continued = false;
    for (number, mut line) in (1..).zip(text.split(is_break)) {
        if line.trim_start().starts_with('#') {
            line = "";
        }
        let part = line.trim_end_matches('\\');
        match lines.last_mut() {
            Some((_, start)) if is_continued => start.push_str(part),
            _ if line.is_empty() => {}
            _ => lines.push((number, part.to_owned())),
        }
        is_continued = line.ends_with('\\');
    }
    for (_, line) in &mut lines {
        let end = start_of_word(line, '#', char::is_whitespace);
        *line = line[..end].trim().to_owned();
    }
    lines.retain(|(_, line)| !line.is_empty());
    lines
}

/// The requirement that a line starts with, which may be empty, and the options after it.
pub fn split(line: &str) -> Result<(&str, Vec<Flag>), Refusal> {
    let (requirement, options) = line.split_at(start_of_word(line, '-', |c| c == ' '));
    let mut words = shlex::split(options).ok_or(Refusal::Malformed)?.into_iter();
    let mut flags = Vec::new();
    // pip passes over a word that belongs to no option.
    while let Some(word) = words.find(|word| word.starts_with('-')) {
        let (written, attached) = if word.starts_with("--") {
            word.split_once('=').map_or((word.as_str(), None), |(name, value)| (name, Some(value)))
        } else {
            let (name, value) = word.split_at_checked(2).unwrap_or((&word, ""));
            (name, Some(value).filter(|value| !value.is_empty()))
        };
        let (name, kind) = option(written).ok_or_else(|| Refusal::UnknownOption(written.into()))?;
        let value = match (kind, attached) {
            (Kind::Switch, None) => String::new(),
            (Kind::Switch, Some(_)) => return Err(Refusal::Malformed),
            (_, Some(value)) => value.to_owned(),
            (_, None) => words.next().ok_or(Refusal::NoValue(name))?,
        };
        flags.push(Flag { name, kind, value });
    }
    Ok((requirement.trim_end(), flags))
}

/// A long option may be cut short, as long as only one starts that way.
fn option(written: &str) -> Option<(&'static str, Kind)> {
    let exact = OPTIONS.iter().find(|(long, short, _)| *long == written || *short == Some(written));
    let mut longer = OPTIONS.iter().filter(|(long, ..)| long.starts_with(written));
    let &(name, _, kind) = exact.or_else(|| longer.next().filter(|_| longer.next().is_none()))?;
    Some((name, kind))
}

/// Where the first word that starts with `first` is, or else the end of `line`.
fn start_of_word(line: &str, first: char, is_space: fn(char) -> bool) -> usize {
    let mut places = line.match_indices(first).map(|(at, _)| at);
    places.find(|&at| line[..at].chars().next_back().is_none_or(is_space)).unwrap_or(line.len())
}

/// The project that a line names, if it starts with one, or has it in an `#egg=`.
pub fn project_of(line: &str) -> Option<String> {
    let text = line.split_once("#egg=").map_or(line, |(_, egg)| egg);
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c));
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    let is_location = rest.starts_with(['/', ':', '+']) || is_archive(name);
    (name.starts_with(|c: char| c.is_ascii_alphanumeric()) && !is_location).then(|| normalize(name))
}

pub fn normalize(project: &str) -> String {
    project.to_ascii_lowercase().replace(['_', '.'], "-")
}

pub fn is_archive(text: &str) -> bool {
    let ends = [".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz"];
    ends.iter().any(|end| text.ends_with(end))
}

pub fn is_html(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == "html" || end == "htm")
}

/// The path that `location` names, by itself or as a `file:` URL. `None` for any other URL.
pub fn local_path(location: &str) -> Option<PathBuf> {
    match location.split_once(':') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file") => {
            let path = rest.strip_prefix("//localhost").unwrap_or(rest);
            let path = path.split(['#', '?']).next().unwrap_or(path);
            Some(percent_decode_str(path).decode_utf8_lossy().as_ref().into())
        }
        Some((_, rest)) if rest.starts_with("//") => None,
        _ => Some(location.into()),
    }
}
