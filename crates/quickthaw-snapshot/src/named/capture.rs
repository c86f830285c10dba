//! Saves the VM behind an API socket.
//!
//! All memory of a VM that we restored is mapped privately, so each page that it has written is
//! anonymous, and its page tables tell which those are. Firecracker is asked only for its state.
//! Any other VM writes a full snapshot first.

use std::fs::File;
use std::io;
use std::path::Path;

use quickthaw_prefetch::PageSet;
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, procfs};
use quickthaw_vm::cpu::Cpu;
use quickthaw_vm::firecracker::{ConfiguredDrive, RunningVm, path_in_process};
use quickthaw_vm::layout::Region;

use super::failure::{Failure, Result};
use super::import::{read_state, regular_file};
use super::layers::Layers;
use super::leases::{Given, Holder, Lease, Parent, process_key};
use super::manifest::{Drive, Manifest};
use super::name::Entry;
use super::save::{Claim, Stored};
use super::source::Source;
use super::store::Store;
use crate::ErrorKind;
use crate::restore::drives;
use crate::snapshot::is_same_file;

/// More would make each overlay large, and take the next restore too many reads.
const MAX_TOUCHED_RANGES: usize = 8192;

pub fn save(store: &Store, name: &str, socket: &Path, replace: bool) -> Result<Entry> {
    Store::key(name)?;
    let vmm_failed =
        |error| Failure::new(ErrorKind::Vmm, format_args!("{}: {error}", socket.display()));
    let vm = RunningVm::connect(socket).map_err(vmm_failed)?;
    let key = process_key(vm.pid)?;
    let (parent, holder) = Lease::of_vm(store, vm.pid).map(|it| (it.snapshot, it.holder)).unzip();
    let unknown =
        Holder::Vm { pid: vm.pid, restored_from: None, regions: Vec::new(), drives: Vec::new() };
    let holder = holder.unwrap_or(unknown);
    let Holder::Vm { restored_from, regions, drives: given, .. } = &holder else {
        return Err(Failure::bad("the VM's lease is that of a checkout"));
    };
    let claim = Claim::new(store, name, |old| {
        replace || Some(old.overlay) == *restored_from || old.saved_from.as_ref() == Some(&key)
    })?;
    let layers =
        parent.as_ref().and_then(|it| Layers::open(store, it.overlay).or_log("open the parent"));

    vm.pause().map_err(vmm_failed)?;
    let configured = vm.drives().map_err(vmm_failed)?;
    let drives = configured.iter().map(|it| Drive::new(&it.id, it.path.clone(), it.is_read_only));
    let drives: Vec<_> = drives.collect();
    let files =
        configured.iter().zip(&drives).map(|(it, drive)| open_drive(vm.pid, it, drive, given));
    let files = files.collect::<Result<Vec<_>>>()?;
    let mut manifest =
        Manifest { state: Vec::new(), drives, cpu: Cpu::of_host(), touched: PageSet::default() };
    manifest.validate().map_err(Failure::bad)?;
    let state_of = |file: &File| read_state(file).map(|(_, bytes)| bytes).map_err(Failure::bad);
    // The VM has all its bytes, so a parent that is damaged only makes the save slow.
    let unless_damaged = |stored| match stored {
        Err(failure @ Failure { kind: ErrorKind::BadSnapshot, .. }) => {
            tracing::warn!("saving all of the VM, because its parent is unusable: {failure}");
            Ok(None)
        }
        stored => stored,
    };

    let mut stored = None;
    if let Some(layers) = layers.as_ref().filter(|_| !regions.is_empty()) {
        manifest.state = state_of(&vm.state(|file| read_state(file).is_ok()).map_err(vmm_failed)?)?;
        tracing::debug!("took the VM's state");
        let regions = regions.iter().map(|&(address, pages)| Region { address, pages });
        let (memory, touched) = Source::of_vm(vm.pid, regions.collect())?;
        manifest.touched = touched.bounded(MAX_TOUCHED_RANGES);
        tracing::debug!("scanned the VM's page tables");
        stored = unless_damaged(as_overlay(layers, &manifest, memory, &files))?;
    }
    let stored = match stored {
        Some(stored) => stored,
        None => {
            let (state, memory) = vm.full_snapshot(&store.root).map_err(vmm_failed)?;
            manifest.state = state_of(&state)?;
            let on_parent = match layers.as_ref().filter(|_| regions.is_empty()) {
                Some(layers) => unless_damaged(as_overlay(
                    layers,
                    &manifest,
                    Source::whole(memory.try_clone()?)?,
                    &files,
                ))?,
                None => None,
            };
            let all = [memory].into_iter().chain(files.into_iter().map(|(file, _)| file));
            let as_base = || {
                let all = all.map(|file| regular_file(store, file)).collect::<io::Result<_>>()?;
                Stored::as_base(store, &manifest, all)
            };
            on_parent.map_or_else(as_base, Ok)?
        }
    };
    // The page tables of a process that has ended look like those of one that wrote nothing.
    if !vm.is_paused().map_err(vmm_failed)? {
        return Err(Failure::new(ErrorKind::Vmm, "the VM was resumed while it was being saved"));
    }
    let entry = claim.publish(&stored, parent.as_ref(), Some(key))?;
    let snapshot =
        Parent { overlay: entry.overlay, name: name.into(), generation: entry.generation };
    Lease { snapshot, holder }.take(store).or_log("note the VM's last save");
    Ok(entry)
}

/// `None` unless the VM's files are like the parent's.
fn as_overlay<'a>(
    parent: &'a Layers,
    manifest: &Manifest,
    memory: Source,
    drives: &[(File, bool)],
) -> Result<Option<Stored<'a>>> {
    let names =
        |manifest: &Manifest| Vec::from_iter(manifest.drives.iter().map(|it| it.file.clone()));
    if names(manifest) != names(&parent.manifest) || memory.size != parent.size(MEMORY) {
        return Ok(None);
    }
    let mut sources = vec![memory, Source::unchanged(parent.size(STATE))];
    for ((id, _), (file, is_of_base)) in manifest.drives().zip(drives) {
        sources.push(match is_of_base {
            true => Source::unchanged(parent.size(id)),
            false => Source::whole(file.try_clone()?)?,
        });
        if sources[id].size != parent.size(id) {
            return Ok(None);
        }
    }
    Stored::as_overlay(parent, manifest, &sources)
}

/// The very file that Firecracker uses, and whether that is the shared one of a base.
fn open_drive(
    pid: u32,
    drive: &ConfiguredDrive,
    described: &Drive,
    given: &[Given],
) -> Result<(File, bool)> {
    let lost = |cause: &dyn std::fmt::Display| {
        Failure::new(
            ErrorKind::Vmm,
            format_args!("cannot read the drive {}: {cause}", drive.path.display()),
        )
    };
    let mut links: Vec<_> = procfs::descriptors(pid)?.into_iter().map(|it| it.link).collect();
    let named = path_in_process(pid, &drive.path);
    // Its path may lead to the file of another VM, which we gave it this one in place of.
    let given = given.iter().find(|given| given.drive == *described);
    if drive.is_pmem {
        for mapping in procfs::file_mappings(pid)?.into_iter().filter(|it| !it.is_copy_on_write) {
            let std::ops::Range { start, end } = mapping.addresses;
            links.extend([mapping.path, format!("/proc/{pid}/map_files/{start:x}-{end:x}").into()]);
        }
        links.extend(given.is_none().then(|| named.clone()));
    }
    let find = |is_it: &dyn Fn(&std::fs::Metadata) -> bool| {
        links.iter().find(|link| link.metadata().is_ok_and(|it| is_it(&it)))
    };
    let (path, is_of_base) = match given.and_then(|given| Some((find(&|it| given.is(it))?, given)))
    {
        Some((link, given)) => (link, given.is_of_base),
        None => {
            let named = named.metadata().map_err(|error| lost(&error))?;
            let other = || lost(&"Firecracker has another file open than the one at that path");
            (find(&|it| is_same_file(it, &named)).ok_or_else(other)?, false)
        }
    };
    Ok((drives::open(path).map_err(|error| lost(&error))?, is_of_base))
}
