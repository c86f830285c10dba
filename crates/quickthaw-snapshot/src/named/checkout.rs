//! Gives a named snapshot files in a directory: a checkout's, which need us, or an export's.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use quickthaw_pages::cache::Base;
use quickthaw_prefetch::identity::modified_ns;
use quickthaw_restore::MEMORY;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir, join_scoped};
use quickthaw_vm::cpu::Cpu;

use super::failure::{Failure, Result};
use super::layers::Layers;
use super::leases::{Holder, Lease, Parent, Stub, boot_id};
use super::loading;
use super::manifest::{Drive, MEMORY_FILE, STATE_FILE};
use super::name::Entry;
use super::store::Store;
use crate::ErrorKind;

/// Replaces the file `name` in `dir`. It gets the directory's owner, who may be a jail's user.
fn write(dir: &Path, name: &str, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<File> {
    let failed = |error: io::Error| {
        io::Error::other(format!("cannot write {}: {error}", dir.join(name).display()))
    };
    let mut draft = tempfile::NamedTempFile::new_in(dir).map_err(failed)?;
    fill(draft.as_file_mut())?;
    if rustix::process::geteuid().is_root() {
        let owner = dir.metadata()?;
        fchown(draft.as_file(), Some(owner.uid()), Some(owner.gid())).or_log("give a file away");
    }
    Ok(draft.persist(dir.join(name)).map_err(|error| failed(error.error))?)
}

/// Fetches all that a restore would have to wait for twice, at once.
pub fn open(store: &Store, entry: &Entry) -> Result<Layers> {
    let base = Base::open(store.objects.clone(), store.cache.clone(), entry.base)?;
    if base.is_whole() || store.objects.is_local() {
        return Layers::open(store, entry.overlay);
    }
    std::thread::scope(|scope| {
        let thread = || std::thread::Builder::new();
        let index = thread().spawn_scoped(scope, || base.index().map(drop))?;
        thread().spawn_scoped(scope, || loading::fetch(store, &base))?;
        let layers = Layers::open(store, entry.overlay)?;
        Ok(join_scoped(index).map(|()| layers)?)
    })
}

pub fn check_cpu(layers: &Layers) -> Result<()> {
    let Some(lack) = Cpu::of_host().lack(&layers.manifest.cpu) else { return Ok(()) };
    Err(Failure::new(ErrorKind::OtherCpu, format_args!("this host's CPU cannot run it: {lack}"))
        .advise("if a CPU template hides the difference from the guest, give --any-cpu"))
}

pub fn checkout(store: &Store, name: &str, dir: &Path, any_cpu: bool) -> Result<Vec<Drive>> {
    let entry = store.entry(name)?;
    let stub_path = std::path::absolute(dir.join(MEMORY_FILE))?;
    if stub_path.metadata().is_ok_and(|it| it.len() > 0) && Stub::at(&stub_path).is_none() {
        let message = format!("{} exists, and is not a checkout's", stub_path.display());
        return Err(Failure::new(ErrorKind::Other, message).advise("choose another directory"));
    }
    let layers = open(store, &entry)?;
    if !any_cpu {
        check_cpu(&layers)?;
    }
    // No Firecracker loads an empty file, so a checkout that fails cannot mix with the one before.
    create_private_dir(dir)?;
    write(dir, MEMORY_FILE, |_| Ok(()))?;
    let snapshot =
        Parent { overlay: entry.overlay, name: name.into(), generation: entry.generation };
    Lease { snapshot: snapshot.clone(), holder: Holder::Checkout(stub_path) }.take(store)?;
    if store.objects.is_local() {
        // A collector looks at names and then at leases, so it has seen one or the other.
        if store.entry(name)?.overlay != entry.overlay {
            return checkout(store, name, dir, any_cpu);
        }
        layers.base.complete()?;
    }

    let mut drive_times = Vec::new();
    for (file, drive) in layers.manifest.drives() {
        let is_shared = drive.read_only && layers.is_unchanged(file);
        let own = || {
            write(dir, &drive.file, |target| {
                layers.write_whole(file, target)?;
                // The clock of file times is coarse, and any later write must show.
                Ok(target.set_modified(
                    std::time::SystemTime::now() - std::time::Duration::from_secs(2),
                )?)
            })
        };
        drive_times.push(if is_shared { None } else { Some(modified_ns(&own()?.metadata()?)) });
    }
    write(dir, STATE_FILE, |file| Ok(file.write_all(&layers.manifest.state)?))?;
    let (home, store_url) = (store.home.clone(), store.url.clone());
    let stub = Stub { home, store_url, snapshot, boot: boot_id()?, drive_times }.encode()?;
    write(dir, MEMORY_FILE, |file| Ok(file.write_all(&stub)?))?;
    Ok(layers.manifest.drives)
}

pub fn export(store: &Store, name: &str, dir: &Path) -> Result<Vec<Drive>> {
    let layers = open(store, &store.entry(name)?)?;
    create_private_dir(dir)?;
    // The state file comes last, so that an export which fails cannot be loaded.
    if let Err(error) = std::fs::remove_file(dir.join(STATE_FILE))
        && error.kind() != io::ErrorKind::NotFound
    {
        return Err(error.into());
    }
    let drives = layers.manifest.drives().map(|(file, drive)| (file, &*drive.file));
    for (file, name) in drives.chain([(MEMORY, MEMORY_FILE)]) {
        write(dir, name, |target| {
            layers.write_whole(file, target).and_then(|()| Ok(target.sync_all()?))
        })?;
    }
    write(dir, STATE_FILE, |file| {
        Ok(file.write_all(&layers.manifest.state).and_then(|()| file.sync_all())?)
    })?;
    File::open(dir)?.sync_all()?;
    Ok(layers.manifest.drives)
}
