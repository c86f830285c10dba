//! The steps of a build, in order.

use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::Observer;

use crate::container::Container;
use crate::source::users_fault;
use crate::{
    INITRAMFS, Images, KERNEL, ROOT_IMAGE, Result, Spec, TASK_IMAGE, archive, base, initramfs,
    kernel, task,
};

/// Writes the images into the directory of `seals`, and seals each.
pub fn build(
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<Images> {
    // Mistakes in the user's own files show before anything is downloaded.
    let (unpacked, tree) = (seals.path("unpacked"), seals.path("tree"));
    let folder = as_folder(spec.source, &unpacked)?;
    let built = if let Some(container) = Container::find(&folder)? {
        let entry = container.entry(spec)?;
        observer.step("Unpacking the image's layers");
        container.build(&entry, &tree, &seals.path(ROOT_IMAGE))?;
        seals.add(ROOT_IMAGE)?;
        add_kernel(spec, cache, seals, observer)?;
        Images { entry, drives: vec![ROOT_IMAGE.into()] }
    } else {
        let task = task::Task::stage(&folder, spec.excluded, &tree)?;
        let entry = task.entry(spec)?;
        add_kernel(spec, cache, seals, observer)?;
        let (root, python) = base::cached(cache, spec.packages, observer)?;
        seals.link(&root, ROOT_IMAGE)?;
        task.build(&python, &seals.path(TASK_IMAGE), observer)?;
        seals.add(TASK_IMAGE)?;
        Images { entry, drives: vec![ROOT_IMAGE.into(), TASK_IMAGE.into()] }
    };
    if unpacked.exists() {
        fs_err::remove_dir_all(unpacked)?;
    }
    Ok(built)
}

/// `source` itself, unless it is an archive, which is then unpacked at `unpacked`.
fn as_folder(source: &Path, unpacked: &Path) -> Result<PathBuf> {
    if !source.is_file() {
        return Ok(source.to_owned());
    }
    let opened = quickthaw_sys::open_regular(source);
    (opened.and_then(|file| archive::unpack(file, unpacked)))
        .map_err(|error| users_fault("cannot unpack the archive", error))?;
    Ok(unpacked.to_owned())
}

fn add_kernel(
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<()> {
    if let Some(custom) = spec.kernel {
        kernel::unpack(custom, &seals.path(KERNEL))?;
        seals.add(KERNEL)?;
    }

    let debian_kernel = kernel::cached(cache, observer)?;
    if spec.kernel.is_none() {
        seals.link(&debian_kernel, KERNEL)?;
    }
    initramfs::write(&debian_kernel, &seals.path(INITRAMFS))?;
    Ok(seals.add(INITRAMFS)?)
}
