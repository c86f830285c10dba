//! A version's directory as a set of files that can leave this host, and come back.

use std::io;
use std::path::Path;

use quickthaw_prefetch::FileId;
use quickthaw_prefetch::identity::SealedFile;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_restore::Recording;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir, stored};

use crate::error::Result;
use crate::manifest::{DERIVED, MANIFEST, Manifest};
use crate::version::Version;

/// All files but the manifest, with [`Manifest::restored_files`] first, and the profile.
pub fn export(version: &Version) -> Result<(Vec<SealedFile>, Profile)> {
    let mut seals = version.seals()?;
    let mut names: Vec<_> = version.manifest.restored_files().map(str::to_owned).collect();
    let mut others = seals.names();
    others.retain(|name| name != MANIFEST && !names.contains(name));
    names.extend(others);
    let mut files = Vec::new();
    for name in names {
        let file = seals.open(&name, Depth::Stamp)?;
        files.push(SealedFile { file, seal: seals.get(&name)?.clone(), name });
    }
    let path = version.dir().join(DERIVED).join(Recording::Exact.file_name());
    let profile =
        Profile::load(&path).map_err(|error| stored::Error::from_envelope(path, error))?;
    Ok((files, profile))
}

/// Turns a directory that holds exported files into a version's, if each has its digest.
pub fn import<'a>(
    dir: &Path,
    manifest: &Manifest,
    mut profile: Profile,
    digests: impl IntoIterator<Item = (&'a str, blake3::Hash)>,
) -> Result<()> {
    let mut seals = Seals::empty(dir);
    for (name, digest) in digests {
        seals.add(name)?;
        if seals.get(name)?.digest != digest {
            let cause = "it does not match its checksum";
            return Err(stored::Error::damaged(seals.path(name), cause).into());
        }
    }
    stored::write_json(&seals.path(MANIFEST), manifest)?;
    seals.add(MANIFEST)?;
    for (file, name) in FileId::enumerate(manifest.restored_files()).take(profile.files.len()) {
        profile.identify(file, &seals.open(name, Depth::Stamp)?)?;
    }
    create_private_dir(&dir.join(DERIVED))?;
    profile.save(&dir.join(DERIVED).join(Recording::Exact.file_name())).map_err(io::Error::from)?;
    Ok(seals.save()?)
}

/// Whether an import into `dir` has finished, and its files are unchanged.
pub fn is_imported(dir: &Path) -> bool {
    let checked = Seals::load(dir).and_then(|mut seals| seals.check_all(Depth::Stamp));
    checked.or_log("use a cached version as a whole").is_some()
}
