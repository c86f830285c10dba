//! Paths as bytes, and the search for executables.

use alloc::vec::Vec;

use rustix::fs::{self, Access, AtFlags, CWD, FileType};

pub fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// Of an absolute path. The root is empty.
pub fn parent(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

/// Like the standard library's `absolute`, it follows no links and keeps `..`.
pub fn absolute(path: &[u8], working: &[u8]) -> Vec<u8> {
    let base = if path.starts_with(b"/") { &[] } else { working };
    let names = [base, path].into_iter().flat_map(|part| part.split(|&byte| byte == b'/'));
    let mut whole = Vec::with_capacity(base.len() + path.len() + 1);
    for name in names.filter(|name| !matches!(*name, b"" | b".")) {
        whole.push(b'/');
        whole.extend_from_slice(name);
    }
    whole
}

/// What follows `folder` in `path`: nothing, or a slash and more. Nothing counts as below the root.
pub fn below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    let rest = path.strip_prefix(folder).filter(|_| folder.len() > 1)?;
    (rest.is_empty() || rest.starts_with(b"/")).then_some(rest)
}

pub fn is_file(path: &[u8]) -> bool {
    fs::stat(path).is_ok_and(|status| FileType::from_raw_mode(status.st_mode).is_file())
}

/// The paths that `execvp` would try for `name`, given the variable `PATH`.
pub fn candidates<'a>(name: &'a [u8], path: Option<&'a [u8]>) -> impl Iterator<Item = Vec<u8>> {
    let folders = if name.contains(&b'/') { &[] } else { path.unwrap_or(b"/bin:/usr/bin") };
    folders.split(|&byte| byte == b':').map(move |folder| match folder {
        [] => name.to_vec(),
        _ => [folder, b"/", name].concat(),
    })
}

/// The executables among the [`candidates`], as absolute paths.
pub fn executables<'a>(
    name: &'a [u8],
    path: Option<&'a [u8]>,
    working: &'a [u8],
) -> impl Iterator<Item = Vec<u8>> {
    candidates(name, path).map(|found| absolute(&found, working)).filter(|found| {
        is_file(found) && fs::accessat(CWD, &found[..], Access::EXEC_OK, AtFlags::empty()).is_ok()
    })
}
