//! The manifest that a version's index carries.

use quickthaw_pages::Result;
use quickthaw_pages::index::{Index, IndexId};
use quickthaw_store::Manifest;

/// The manifest of the index `id`, if it is valid and fits the files.
pub fn manifest_of(index: &Index, id: IndexId) -> Result<Manifest> {
    let mut manifest: Manifest =
        serde_json::from_str(&index.metadata.manifest).map_err(|error| id.damaged(error))?;
    manifest.validate().map_err(|error| id.damaged(error))?;
    let mut files = index.files.iter().map(|file| &file.name);
    if !manifest.restored_files().all(|name| files.next().is_some_and(|file| file == name)) {
        return Err(id.damaged("its manifest is for other files"));
    }
    // The files' own times are lost on the way here, but the profile has noted them.
    if manifest.origin.is_none()
        && let [_memory, state, .., drive] = &index.profile(id)?.files[..]
    {
        let [state, drive] = [state, drive].map(|file| file.identity.modified_ns);
        manifest.origin = Some(manifest.origin_by_times(state, drive));
    }
    Ok(manifest)
}
