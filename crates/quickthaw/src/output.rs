//! Data goes to stdout; everything else goes to stderr. A closed pipe is no error.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

pub fn bytes(data: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(data).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub fn line(text: impl Display) -> io::Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

pub fn json(value: &impl Serialize) -> io::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints rows as columns. Those named in `right` are aligned to the right.
pub fn table(rows: &[Vec<String>], right: std::ops::Range<usize>) -> io::Result<()> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    rows.iter().try_for_each(|row| {
        let cell =
            |(column, text): (usize, &String)| match (right.contains(&column), widths[column]) {
                (true, width) => format!("{text:>width$}"),
                (false, width) => format!("{text:<width$}"),
            };
        line(inert(row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end()))
    })
}

pub fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}

/// Escapes control characters, so that text from a guest or a file cannot drive the terminal.
pub fn inert(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' | '\t' => safe.push(character),
            _ if character.is_control() => safe.extend(character.escape_default()),
            _ => safe.push(character),
        }
    }
    safe
}

pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{}", inert(&text.to_string()));
}

pub fn warning(text: impl Display) {
    note(format_args!("warning: {text}"));
}

pub fn hint(text: impl Display) {
    note(format_args!("hint: {text}"));
}
