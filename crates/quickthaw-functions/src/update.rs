//! Makes a function's next version from its current one, and keeps all that a change does not name.

use std::path::{Path, PathBuf};

use quickthaw_image::{KERNEL, Part, TASK_IMAGE, extract, resize};
use quickthaw_store::{Draft, Manifest, Name, Origin, PublishOptions, Registry, Update, Version};
use quickthaw_sys::{Observer, unix_time};
use quickthaw_vm::choice::VmmChoice;

use crate::deploy::{self, Deployment};
use crate::error::Result;
use crate::record;

#[derive(Debug)]
pub struct Change {
    pub name: Name,
    /// With all settings of the new version.
    pub update: Update,
    /// An archive. Without one, the function must have a version.
    pub code: Option<PathBuf>,
    /// Archives, if they are to replace the present ones.
    pub layers: Option<Vec<PathBuf>>,
    /// For a function's first version. Later ones stay on its VMM.
    pub vmm: VmmChoice,
    pub keep: usize,
}

/// `draft` has the update's number, and `scratch` is an empty directory.
pub fn apply(
    registry: &dyn Registry,
    mut draft: Draft,
    change: Change,
    scratch: &Path,
    observer: &dyn Observer,
) -> Result<Version> {
    let Change { name, update, code, layers, vmm, keep } = change;
    let has_version = registry.head(&name, &|_| false)?.current().is_some();
    let earlier =
        (has_version || code.is_none()).then(|| registry.open(&name, None)).transpose()?;
    let mut deployment = Deployment {
        name,
        source: code.clone().unwrap_or_default(),
        layers: layers.clone().unwrap_or_default(),
        config: update.config,
        samples: earlier.as_ref().map(record::samples).transpose()?.unwrap_or_default(),
        vmm: earlier.as_ref().map_or(vmm, vmm_of),
        kernel: None,
        keep,
    };
    let vmms = deploy::check(registry, &deployment, observer)?;
    let keeps_images = |earlier: &&Version| {
        let (old, new) = (&earlier.manifest.config, &deployment.config);
        code.is_none()
            && layers.is_none()
            && old.runtime == new.runtime
            && old.handler == new.handler
    };
    let built = if let Some(earlier) = earlier.as_ref().filter(keeps_images) {
        draft.link_images(earlier)?;
        let mut manifest = Manifest {
            version: draft.number,
            created_unix: unix_time().as_secs(),
            config: deployment.config.clone(),
            origin: Some(Origin::Images),
            lambda: Some(update.lambda),
            ..Manifest::clone(&earlier.manifest)
        };
        if !manifest.is_container() {
            resize(&mut manifest.entry, manifest.config.memory_mib);
        }
        deploy::snapshot_images(draft, &manifest, &vmms, observer)?
    } else {
        if let Some(earlier) = &earlier {
            let recover = |part, name| {
                extract(&earlier.dir().join(TASK_IMAGE), part, &scratch.join(name))?;
                Result::Ok(scratch.join(name))
            };
            if code.is_none() {
                deployment.source = recover(Part::Code, "code")?;
            }
            if layers.is_none() && earlier.manifest.layers > 0 {
                deployment.layers = vec![recover(Part::Layers, "layers")?];
            }
            deployment.kernel = earlier.manifest.has_own_kernel.then(|| earlier.dir().join(KERNEL));
        }
        deploy::build(draft, &deployment, Some(update.lambda), &vmms, |_| Ok(()), observer)?
    };
    let options = PublishOptions { vmm: deployment.vmm, keep, update: Some(update.id) };
    deploy::publish(registry, &built, options, observer)
}

/// An update must not isolate a function less well than its deploy did.
fn vmm_of(version: &Version) -> VmmChoice {
    let own = || VmmChoice::narrowest(version.manifest.platform.kind);
    version.remote().map_or_else(own, |remote| remote.vmm_choice())
}
