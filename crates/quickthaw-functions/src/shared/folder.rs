//! A version's folder as a set of files that can leave this host, and come back.

use std::fs::File;
use std::path::Path;

use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_restore::Recording;
use quickthaw_sys::create_private_dir;
use quickthaw_sys::envelope::Format;

use crate::function::DERIVED;
use crate::manifest::{MANIFEST, MEMORY, Manifest, STATE};
use crate::{Error, Function, Result, json};

#[derive(Debug)]
pub struct SealedFile {
    pub name: String,
    pub file: File,
    pub seal: Seal,
}

impl Manifest {
    /// The files that a restore reads, in the order by which a profile numbers them.
    pub fn restored_files(&self) -> impl Iterator<Item = &str> {
        [MEMORY, STATE].into_iter().chain(self.drives.iter().map(String::as_str))
    }
}

impl Function {
    /// All files but the manifest, with [`Manifest::restored_files`] first, and the profile.
    pub fn export(&self) -> Result<(Vec<SealedFile>, Profile)> {
        let mut seals = self.seals()?;
        let mut names: Vec<_> = self.manifest.restored_files().map(str::to_owned).collect();
        let mut others = seals.names();
        others.retain(|name| name != MANIFEST && !names.contains(name));
        names.extend(others);
        let open = |name: String| {
            let (file, seal) = (seals.open(&name, Depth::Stamp)?, seals.get(&name)?.clone());
            Ok(SealedFile { name, file, seal })
        };
        let files = names.into_iter().map(open).collect::<Result<_>>()?;
        let profile = self.snapshot()?.0.profile(Recording::Exact).map_err(Error::Invalid)?;
        Ok((files, profile))
    }
}

pub fn is_sealed(folder: &Path) -> bool {
    Seals::load(folder).is_ok_and(|mut seals| seals.check_all(Depth::Stamp).is_ok())
}

/// Turns a folder that holds exported files into a version's, if each has its digest.
pub fn seal<'a>(
    folder: &Path,
    manifest: &Manifest,
    mut profile: Profile,
    digests: impl IntoIterator<Item = (&'a str, blake3::Hash)>,
) -> Result<()> {
    let mut seals = Seals::empty(folder);
    for (name, digest) in digests {
        seals.add(name)?;
        if seals.get(name)?.digest != digest {
            return Err(Error::damaged(seals.path(name), "it does not match its checksum"));
        }
    }
    json::write(&seals.path(MANIFEST), manifest)?;
    seals.add(MANIFEST)?;
    for (index, name) in manifest.restored_files().enumerate().take(profile.files.len()) {
        profile
            .identify(quickthaw_prefetch::FileId::new(index), &seals.open(name, Depth::Stamp)?)?;
    }
    create_private_dir(&folder.join(DERIVED))?;
    profile.save(&folder.join(DERIVED).join(Recording::Exact.file_name()))?;
    Ok(seals.save()?)
}
