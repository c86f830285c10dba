//! Versions with a few pages in each file, stored by the calls that a deploy makes.
#![allow(dead_code, clippy::unwrap_used)]

use std::fs;
use std::io::{self, Write};

use quickthaw_image::{INITRAMFS, KERNEL, ROOT_IMAGE, TASK_IMAGE};
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::{Recording, record};
use quickthaw_store::{
    Built, Draft, Manifest, Name, Origin, PublishOptions, Registry, Result, Version,
};
use quickthaw_vm::choice::VmmChoice;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn manifest(name: &Name) -> Manifest {
    let sample = serde_json::from_str(include_str!("../../../../formats/v1/manifest.json"));
    Manifest { name: name.clone(), origin: Some(Origin::Images), ..sample.unwrap() }
}

/// What the memory file of the version that is known as `mark` holds.
fn memory(mark: u64) -> Vec<u8> {
    (!mark).to_le_bytes().repeat(1500)
}

/// Does what follows the images, with `mark` in place of a guest.
pub fn snapshot(draft: Draft, manifest: Manifest, mark: u64) -> Result<Built> {
    let files = draft.create_snapshot_files()?;
    (&*files.state).write_all(b"state")?;
    (&*files.memory).write_all(&memory(mark))?;
    let version = draft.seal(manifest)?;
    let profile = Profile::from_run("test", record::file_records(4), Vec::new());
    record::save(&version.snapshot()?, Recording::Exact, [profile]).map_err(io::Error::other)?;
    Ok(Built { version, details: "{}".into() })
}

pub fn build(registry: &dyn Registry, manifest: Manifest, mark: u64) -> Result<Built> {
    let mut draft = registry.begin(&manifest.name)?;
    for image in [KERNEL, INITRAMFS, ROOT_IMAGE, TASK_IMAGE] {
        fs::write(draft.seals.path(image), image)?;
        draft.seals.add(image)?;
    }
    draft.add_samples([&b"{}"[..]].into_iter())?;
    let manifest = Manifest { version: draft.number, ..manifest };
    snapshot(draft, manifest, mark)
}

pub fn publish(registry: &dyn Registry, built: &Built, keep: usize) -> Result<Version> {
    registry.publish(built, PublishOptions { vmm: VmmChoice::Qemu, keep, update: None }, &())
}

pub fn deploy(registry: &dyn Registry, manifest: Manifest, mark: u64, keep: usize) -> Result<u64> {
    Ok(publish(registry, &build(registry, manifest, mark)?, keep)?.number())
}

pub fn snapshot_vm(
    registry: &dyn Registry,
    earlier: &Version,
    mark: u64,
    keep: usize,
) -> Result<u64> {
    let mut draft = registry.begin(earlier.name())?;
    draft.link_images(earlier)?;
    let manifest = Manifest {
        version: draft.number,
        origin: Some(Origin::Vm),
        ..Manifest::clone(&earlier.manifest)
    };
    Ok(publish(registry, &snapshot(draft, manifest, mark)?, keep)?.number())
}

#[track_caller]
pub fn assert_whole(version: &Version, mark: u64) {
    version.verify().unwrap();
    assert!(fs::read(version.dir().join("memory")).unwrap() == memory(mark), "{version:?}");
}

/// In memory if possible, because these tests sync thousands of files.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}
