//! Lists a directory whose entries are named by numbers or by functions.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::str::FromStr;

/// The entries of `dir` whose names are a `T`, sorted. None if there is no such directory.
pub(crate) fn entries<T: FromStr + Ord>(dir: &Path) -> io::Result<Vec<T>> {
    let listed = match fs_err::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        listed => listed?,
    };
    let mut found = Vec::new();
    for entry in listed {
        found.extend(entry?.file_name().to_str().and_then(|name| name.parse().ok()));
    }
    found.sort();
    Ok(found)
}
