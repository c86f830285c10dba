//! The steps of a build, in order.

use std::path::Path;
use std::time::Instant;

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::Observer;

use crate::container::Container;
use crate::error::if_present;
use crate::{
    Error, INITRAMFS, Images, KERNEL, ROOT_IMAGE, Result, Spec, TASK_IMAGE, archive, base, debian,
    initramfs, kernel, task,
};

/// Writes the images into the directory of `seals`, and seals each.
pub fn build(
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<Images> {
    // Mistakes in the user's own files show before anything is downloaded.
    spec.packages.iter().try_for_each(|package| debian::check_name(package))?;
    let unpacked = seals.path("unpacked");
    let tree = seals.path("tree");
    let dir = as_dir(spec.source, &unpacked)?;
    let built = if let Some(container) = Container::find(dir)? {
        let entry = container.entry(spec)?;
        observer.step("Unpacking the image's layers");
        timed("building the root image", || {
            container.build(&entry, &tree, &seals.path(ROOT_IMAGE))
        })?;
        timed("sealing the root image", || seals.add(ROOT_IMAGE))?;
        add_kernel(spec, cache, seals, observer)?;
        Images { entry, drives: vec![ROOT_IMAGE.into()] }
    } else {
        let task = timed("staging the function", || task::Task::stage(dir, spec.excluded, &tree))?;
        let entry = task.entry(spec)?;
        add_kernel(spec, cache, seals, observer)?;
        let (root, python) = base::cached(cache, spec.packages, observer)?;
        seals.link(&root, ROOT_IMAGE)?;
        task.build(&python, cache, &seals.path(TASK_IMAGE), observer)?;
        timed("sealing the function's image", || seals.add(TASK_IMAGE))?;
        Images { entry, drives: vec![ROOT_IMAGE.into(), TASK_IMAGE.into()] }
    };
    if_present(fs_err::remove_dir_all(unpacked))?;
    Ok(built)
}

/// `source` itself, unless it is an archive, which is then unpacked at `unpacked`.
fn as_dir<'a>(source: &'a Path, unpacked: &'a Path) -> Result<&'a Path> {
    if !source.metadata().map_err(Error::in_source(source))?.is_file() {
        return Ok(source);
    }
    let file = quickthaw_sys::open_regular(source).map_err(Error::Archive)?;
    timed("unpacking the archive", || archive::unpack(file, unpacked)).map_err(Error::Archive)?;
    Ok(unpacked)
}

/// Logs how long a step took. Programs and the cache log their own.
fn timed<T>(step: &str, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    tracing::debug!(elapsed = ?started.elapsed(), "finished {step}");
    result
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
    timed("writing the initramfs", || initramfs::write(&debian_kernel, &seals.path(INITRAMFS)))?;
    Ok(seals.add(INITRAMFS)?)
}
