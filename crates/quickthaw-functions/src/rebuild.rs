//! A snapshot for this host, of a version that a host of another kind has made.

use std::path::Path;

use quickthaw_prefetch::seals::{Depth, Seals};

use crate::deploy::snapshot_from_images;
use crate::input::Event;
use crate::manifest::{INITRAMFS, KERNEL, Manifest, sample_file};
use crate::vmms::{VmmChoice, usable_vmms};
use crate::{Function, Observer, Result, Store};

/// The names of the files that [`rebuild`] needs.
pub fn ingredients(manifest: &Manifest) -> Vec<String> {
    let images = [KERNEL, INITRAMFS].map(str::to_owned).into_iter().chain(manifest.drives.clone());
    images.chain((0..manifest.samples).map(sample_file)).collect()
}

/// Boots the images in `source`, and snapshots the guest as a deploy does. Publishes nothing.
pub fn rebuild(
    store: &Store,
    manifest: &Manifest,
    source: &Path,
    vmm: VmmChoice,
    observer: &dyn Observer,
) -> Result<Function> {
    let vmms = usable_vmms(store, vmm)?;
    let mut lease = store.begin_folder(&manifest.name)?;
    lease.version = manifest.version;
    let mut seals = Seals::empty(&lease.folder);
    for name in ingredients(manifest) {
        fs_err::hard_link(source.join(&name), seals.path(&name))?;
        seals.add(&name)?;
    }
    let read = |name: String| Event::read(&name, seals.open(&name, Depth::Stamp)?);
    let samples = (0..manifest.samples).map(sample_file).map(read).collect::<Result<Vec<_>>>()?;
    snapshot_from_images(lease, seals, manifest.clone(), &vmms, &samples, observer)
}
