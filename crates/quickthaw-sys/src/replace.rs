//! Writing a file so that readers, and a crash, see either the old one or the whole new one.

use std::fs::File;
use std::io;
use std::path::Path;

const UNFINISHED: &str = ".draft-";

/// Writes a new owner-only file through `fill`, syncs it, and renames it over `path`.
pub fn replace_file<T>(
    path: &Path,
    fill: impl FnOnce(&mut File) -> io::Result<T>,
) -> io::Result<T> {
    let dir = path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let write = || {
        let mut draft = tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(dir)?;
        let value = fill(draft.as_file_mut())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        File::open(dir)?.sync_all()?;
        Ok(value)
    };
    write().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
    })
}

/// Removes what a crash has left of [`replace_file`] in `dir`. No other writer may be at work there.
pub fn remove_unfinished(dir: &Path) -> io::Result<()> {
    for entry in dir.read_dir()? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) {
            std::fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
