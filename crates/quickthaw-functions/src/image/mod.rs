//! Builds what a guest boots from. No code of the function or its dependencies runs on the host.

mod base;
mod cache;
mod container;
mod debian;
mod ext4;
mod initramfs;
mod kernel;
mod python;
mod task;
pub mod tool;

use std::path::{Path, PathBuf};

use self::container::Container;
use crate::manifest::{Entry, INITRAMFS, KERNEL, ROOT_IMAGE, TASK_IMAGE};
use crate::seals::Seals;
use crate::source::users_fault;
use crate::{Deployment, Observer, Result, Store, archive};

/// Fills the folder of `seals`. Returns how to start the function, and the names of its drives.
pub fn build(
    store: &Store,
    deployment: &Deployment,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<(Entry, Vec<String>)> {
    // Mistakes in the user's own files show before anything is downloaded.
    let (unpacked, tree) = (seals.path("unpacked"), seals.path("tree"));
    let folder = as_folder(&deployment.folder, &unpacked)?;
    let built = if let Some(container) = Container::find(&folder)? {
        let entry = container.entry(&deployment.config)?;
        observer.step("Unpacking the image's layers");
        container.build(&entry, &tree, &seals.path(ROOT_IMAGE))?;
        seals.add(ROOT_IMAGE)?;
        add_kernel(store, deployment, seals, observer)?;
        (entry, vec![ROOT_IMAGE.into()])
    } else {
        let task = task::Task::stage(&folder, store.home(), &tree)?;
        let entry = task.entry(&deployment.config)?;
        add_kernel(store, deployment, seals, observer)?;
        let (root, python) = base::cached(store, &deployment.config.packages, observer)?;
        seals.link(&root, ROOT_IMAGE)?;
        task.build(&python, &seals.path(TASK_IMAGE), observer)?;
        seals.add(TASK_IMAGE)?;
        (entry, vec![ROOT_IMAGE.into(), TASK_IMAGE.into()])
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
    let opened = quickthaw_prefetch::sys::open_regular(source);
    (opened.and_then(|file| archive::unpack(file, unpacked)))
        .map_err(|error| users_fault("cannot unpack the archive", error))?;
    Ok(unpacked.to_owned())
}

fn add_kernel(
    store: &Store,
    deployment: &Deployment,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<()> {
    if let Some(custom) = &deployment.kernel {
        kernel::unpack(custom, &seals.path(KERNEL))?;
        seals.add(KERNEL)?;
    }

    let debian_kernel = kernel::cached(store, observer)?;
    if deployment.kernel.is_none() {
        seals.link(&debian_kernel, KERNEL)?;
    }
    initramfs::write(&debian_kernel, &seals.path(INITRAMFS))?;
    seals.add(INITRAMFS)
}
