//! Launching without the prefix: a script of the program's name, earlier on `PATH`.
//!
//! FAST wraps `exec` with `LD_PRELOAD`. A wrapper leaves the environment alone, works for static
//! programs too, and survives upgrades because the program's own file is never touched.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use quickthaw_sys::{Hint, Hinted, open_regular, replace_file};

use crate::program::candidates;

const HEADER: &[u8] = b"#!/bin/sh\n# Quickthaw wrapper, version ";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no program named {}", .0.display())]
    NoProgram(PathBuf),
    #[error("{} exists and is not a Quickthaw wrapper", .0.display())]
    Occupied(PathBuf),
    #[error("{} is not a Quickthaw wrapper", .0.display())]
    NotWrapped(PathBuf),
    #[error("cannot change {}", .0.display())]
    Io(PathBuf, #[source] io::Error),
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        matches!(self, Self::Occupied(_)).then(|| Hint::new("choose another directory with --dir"))
    }
}

/// A directory that usual settings put ahead of the system's programs on `PATH`.
pub fn default_dir() -> Option<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Some("/usr/local/bin".into());
    }
    Some(std::env::home_dir()?.join(".local/bin"))
}

/// The words that start a launch: the small launcher if it is beside `quickthaw`.
pub(crate) fn launcher(quickthaw: &Path) -> Vec<OsString> {
    let small = quickthaw.with_file_name("quickthaw-run");
    if small.is_file() { vec![small.into()] } else { vec![quickthaw.into(), "run".into()] }
}

/// Writes the wrapper of `program` into `dir`, and returns its path.
pub fn wrap(program: &OsStr, dir: &Path, quickthaw: &Path) -> Result<PathBuf, Error> {
    let target = candidates(program).find(|path| !is_wrapper(path));
    let target = target.ok_or_else(|| Error::NoProgram(program.into()))?;
    let wrapper = path_in(dir, program)?;
    if wrapper.symlink_metadata().is_ok() && !is_wrapper(&wrapper) {
        return Err(Error::Occupied(wrapper));
    }
    let (launcher, words): (_, &[u8]) = match &launcher(quickthaw)[..] {
        [small] => (quoted(small.as_ref()), b" -- "),
        _ => (quoted(quickthaw), b" run -- "),
    };
    let target = quoted(&target);
    let script = [
        HEADER,
        b"1. Remove it with `quickthaw program unwrap`.\n[ -x ",
        &launcher,
        b" ] && exec ",
        &launcher,
        words,
        &target,
        b" \"$@\"\nexec ",
        &target,
        b" \"$@\"\n",
    ];
    let write = |file: &mut fs::File| {
        file.set_permissions(Permissions::from_mode(0o755))?;
        file.write_all(&script.concat())
    };
    match fs::create_dir_all(dir).and_then(|()| replace_file(&wrapper, write)) {
        Ok(()) => Ok(wrapper),
        Err(cause) => Err(Error::Io(wrapper, cause)),
    }
}

/// Removes the wrapper of `program` from `dir`, and returns its path.
pub fn unwrap(program: &OsStr, dir: &Path) -> Result<PathBuf, Error> {
    let wrapper = path_in(dir, program)?;
    if !is_wrapper(&wrapper) {
        return Err(Error::NotWrapped(wrapper));
    }
    fs::remove_file(&wrapper).map_err(|cause| Error::Io(wrapper.clone(), cause))?;
    Ok(wrapper)
}

/// Whether typing the wrapper's name would run it.
pub fn is_first_on_path(wrapper: &Path) -> bool {
    let first = wrapper.file_name().and_then(|name| candidates(name).next());
    first.is_some_and(|first| first.canonicalize().ok() == wrapper.canonicalize().ok())
}

fn path_in(dir: &Path, program: &OsStr) -> Result<PathBuf, Error> {
    let name = Path::new(program).file_name().ok_or_else(|| Error::NoProgram(program.into()))?;
    Ok(dir.join(name))
}

fn is_wrapper(path: &Path) -> bool {
    let mut head = [0; HEADER.len()];
    open_regular(path).and_then(|mut file| file.read_exact(&mut head)).is_ok() && head == HEADER
}

/// One shell word, whatever bytes the path holds.
fn quoted(path: &Path) -> Vec<u8> {
    let pieces: Vec<_> = path.as_os_str().as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}
