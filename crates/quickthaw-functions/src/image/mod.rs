//! Builds what a guest boots from. No code of the function or its dependencies runs on the host.

mod base;
mod cache;
mod debian;
mod ext4;
mod initramfs;
mod kernel;
mod python;
mod task;
pub mod tool;

use crate::deploy::Deployment;
use crate::manifest::{Entry, INITRAMFS, KERNEL, ROOT_IMAGE, TASK_IMAGE};
use crate::seals::Seals;
use crate::{Observer, Result, Store};

/// Fills the folder of `seals`. Returns how to start the function, and the names of its drives.
pub fn build(
    store: &Store,
    deployment: &Deployment,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<(Entry, Vec<String>)> {
    // Mistakes in the user's own files show before anything is downloaded.
    let task = task::Task::stage(&deployment.folder, store.home(), &seals.path("tree"))?;
    let entry = task.entry(&deployment.config)?;
    if let Some(custom) = &deployment.kernel {
        kernel::unpack(custom, &seals.path(KERNEL))?;
        seals.add(KERNEL)?;
    }

    let debian_kernel = kernel::cached(store, observer)?;
    if deployment.kernel.is_none() {
        seals.link(&debian_kernel, KERNEL)?;
    }
    initramfs::write(&debian_kernel, &seals.path(INITRAMFS))?;
    seals.add(INITRAMFS)?;

    let (root, python) = base::cached(store, &deployment.config.packages, observer)?;
    seals.link(&root, ROOT_IMAGE)?;
    task.build(&python, &seals.path(TASK_IMAGE), observer)?;
    seals.add(TASK_IMAGE)?;
    Ok((entry, vec![ROOT_IMAGE.into(), TASK_IMAGE.into()]))
}
