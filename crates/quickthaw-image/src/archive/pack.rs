//! A function's directory as a tar, for a daemon to deploy.

use std::io::{self, Write};
use std::path::Path;

use quickthaw_sys::open_regular;
use tar::{Builder, EntryType, Header, HeaderMode};

use crate::source::{Item, Kind, survey};
use crate::{Error, Result};

/// Takes and refuses what a deploy on this host would. `home` is the local store.
pub fn pack(dir: &Path, home: &Path, output: impl Write) -> Result<()> {
    let mut archive = Builder::new(output);
    archive.mode(HeaderMode::Deterministic);
    for item in survey(dir, home)? {
        append(&mut archive, &item).map_err(Error::in_source(&item.path))?;
    }
    Ok(archive.finish()?)
}

fn append(archive: &mut Builder<impl Write>, Item { path, name, kind }: &Item) -> io::Result<()> {
    let name = Path::new(".").join(name);
    match kind {
        Kind::Directory => archive.append_dir(name, path),
        Kind::File => archive.append_file(name, &mut open_regular(path)?),
        Kind::Link(link) => {
            let mut header = Header::new_gnu();
            header.set_entry_type(EntryType::Symlink);
            header.set_size(0);
            archive.append_link(&mut header, name, link)
        }
    }
}
