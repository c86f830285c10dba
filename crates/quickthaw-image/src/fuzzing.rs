//! Feeds the parsers of a function's files, in the empty directory `dir`. Each function panics on a
//! fault, and says whether the input was accepted.

use std::fs::File;
use std::io;
use std::path::Path;

use walkdir::WalkDir;

use crate::archive::unpack;
use crate::npm::declaration::Declaration;
use crate::pip::project;
use crate::pip::requirements::{FILE, List, Requirements};
use crate::pip::settings::Settings;
use crate::pip::vendored::Vendored;

/// `name` is any file that lists Python packages.
pub fn python_packages(dir: &Path, name: &str, bytes: &[u8]) -> io::Result<bool> {
    let [code, scratch] = ["code", "scratch"].map(|name| dir.join(name));
    fs_err::create_dir(&code)?;
    fs_err::write(code.join(name), bytes)?;
    let lists = match name {
        FILE => List::read(&code, name.as_ref(), List::REQUIRED).map(|list| vec![list]),
        _ => project::lists(&code, &()),
    };
    let checked = lists.and_then(|lists| {
        Requirements::check(&code, lists, &Vendored::default(), &Settings::default())
    });
    if checked.and_then(|requirements| requirements.write(&scratch)).is_err() {
        return Ok(false);
    }
    let mut has_lines = false;
    for entry in fs_err::read_dir(&scratch)? {
        let path = entry?.path();
        if path.is_file() {
            let rewrite = fs_err::read_to_string(path)?;
            assert!(rewrite.is_ascii() && !rewrite.contains("${"), "pip would get {rewrite:?}");
            has_lines |= !rewrite.trim().is_empty();
        }
    }
    Ok(has_lines)
}

pub fn npm_lock(dir: &Path, bytes: &[u8]) -> io::Result<bool> {
    for name in ["package.json", "package-lock.json"] {
        fs_err::write(dir.join(name), bytes)?;
    }
    Ok(matches!(Declaration::read(dir), Ok(Some(_))))
}

pub fn archive(dir: &Path, bytes: &[u8]) -> io::Result<bool> {
    let [packed, target] = ["packed", "target"].map(|name| dir.join(name));
    fs_err::write(&packed, bytes)?;
    let is_accepted = unpack(File::open(packed)?, &target).is_ok();
    assert!(fs_err::read_dir(dir)?.count() <= 2, "it wrote beside its target");
    for entry in WalkDir::new(&target).into_iter().flatten() {
        let kind = entry.file_type();
        assert!(kind.is_dir() || kind.is_file() || kind.is_symlink());
    }
    Ok(is_accepted)
}
