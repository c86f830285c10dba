//! Saves Firecracker's own files, full or diff.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::{PageRange, PageSet, sparse};
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_sys::{Hinted, open_regular};
use quickthaw_vm::cpu::Cpu;

use super::failure::{Failure, Result};
use super::layers::Layers;
use super::leases::Parent;
use super::manifest::{Drive, Manifest};
use super::name::Entry;
use super::save::{Claim, Stored};
use super::source::Source;
use super::store::Store;
use crate::state::{BadFile, ROOT_POINTER, State, check_is_full};

/// The files of a snapshot that Firecracker has written.
#[derive(Clone, Debug)]
pub struct Files {
    state: PathBuf,
    memory: PathBuf,
    parent: Option<String>,
    drives: Vec<(PathBuf, bool)>,
}

impl Files {
    /// Those of a full snapshot.
    pub fn new(state: impl Into<PathBuf>, memory: impl Into<PathBuf>) -> Self {
        Self { state: state.into(), memory: memory.into(), parent: None, drives: Vec::new() }
    }

    /// The memory file is a diff on the snapshot with this name: its holes are that one's pages.
    #[must_use]
    pub fn with_parent(self, name: impl Into<String>) -> Self {
        Self { parent: Some(name.into()), ..self }
    }

    /// Saves a drive too. `path` must be the one that Firecracker was given.
    #[must_use]
    pub fn with_drive(mut self, path: impl Into<PathBuf>, read_only: bool) -> Self {
        self.drives.push((path.into(), read_only));
        self
    }
}

fn refuse(what: &str, path: &Path, cause: impl Into<BadFile>) -> Failure {
    let cause = cause.into();
    let failure =
        Failure::bad(format_args!("cannot use the {what} file {}: {cause}", path.display()));
    match cause.hint() {
        Some(_) => failure.advise("name the snapshot that it is a diff on with --parent"),
        None => failure,
    }
}

/// The bytes of a state file, if it is whole.
pub fn read_state(mut file: &File) -> std::result::Result<(State, Vec<u8>), BadFile> {
    let mut bytes = Vec::new();
    let state = file.rewind().map_err(Into::into).and_then(|()| State::read(file))?;
    file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
    Ok((state, bytes))
}

/// A base is made of regular files, so a block device is copied first.
pub fn regular_file(store: &Store, file: File) -> io::Result<File> {
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = store.scratch_file()?;
    (&file).rewind()?;
    io::copy(&mut &file, &mut copy).map(|_| copy)
}

/// A diff that was copied without its holes has zeros for all that did not change. Firecracker writes
/// ACPI's root pointer once, before the boot, so zeros in its place give that away.
fn check_has_its_holes(memory: &File) -> std::result::Result<(), BadFile> {
    let page = PageRange::covering(ROOT_POINTER, 1).start;
    match sparse::allocated(memory)?.contains(page) {
        true => check_is_full(memory),
        false => Ok(()),
    }
}

pub fn save(store: &Store, name: &str, files: &Files, replace: bool) -> Result<Entry> {
    let bad_memory = |cause| refuse("memory", &files.memory, cause);
    let state = open_regular(&files.state).map_err(Into::into).and_then(|file| read_state(&file));
    let (checked, state) = state.map_err(|cause: BadFile| refuse("state", &files.state, cause))?;
    let memory = open_regular(&files.memory).map_err(|error| bad_memory(error.into()))?;
    checked.check_memory(&memory).map_err(bad_memory)?;
    let mut opened = vec![memory];
    let mut drives = Vec::new();
    for (number, (path, read_only)) in files.drives.iter().enumerate() {
        opened.push(
            crate::restore::drives::open(path).map_err(|error| refuse("drive", path, error))?,
        );
        drives.push(Drive::new(&number.to_string(), path.clone(), *read_only));
    }
    let mut manifest = Manifest { state, drives, cpu: Cpu::of_host(), touched: PageSet::default() };
    quickthaw_sys::envelope::Format::validate(&manifest).map_err(Failure::bad)?;

    let Some(parent_name) = &files.parent else {
        check_is_full(&opened[0]).map_err(bad_memory)?;
        let claim = Claim::new(store, name, |_| replace)?;
        let opened = opened.into_iter().map(|file| regular_file(store, file));
        let stored = Stored::as_base(store, &manifest, opened.collect::<io::Result<_>>()?)?;
        return claim.publish(&stored, None, None);
    };
    let Entry { overlay, generation, .. } = store.entry(parent_name)?;
    let claim = Claim::new(store, name, |old| replace || old.overlay == overlay)?;
    let parent = Layers::open(store, overlay)?;
    let (size, expected) = (opened[0].metadata()?.len(), parent.size(MEMORY));
    if size != expected {
        let sizes = format!("it has {expected} bytes of memory, and the diff is for {size}");
        return Err(Failure::bad(format_args!("{parent_name} is not the parent: {sizes}")));
    }
    match check_has_its_holes(&opened[0]) {
        Err(BadFile::Diff) => {
            let lost = format!("the diff {} has lost its holes", files.memory.display());
            return Err(Failure::bad(lost).advise("save it from where Firecracker wrote it"));
        }
        checked => checked.map_err(bad_memory)?,
    }
    // The drives keep the files' names that the parent has for them.
    let place = |drive: &Drive| manifest.drives.iter().position(|given| given.path == drive.path);
    let places = parent.manifest.drives.iter().map(place).collect::<Option<Vec<_>>>();
    let places =
        places.filter(|places| places.len() == manifest.drives.len()).ok_or_else(|| {
            Failure::bad(format_args!("{parent_name} has other drives than those given"))
                .advise("give each drive that `quickthaw snapshot inspect` shows for it")
        })?;
    manifest = Manifest { state: manifest.state, ..parent.manifest.clone() };
    let stamps = || opened.iter().map(Stamp::read).collect::<io::Result<Vec<_>>>();
    let before = stamps()?;
    let mut sources =
        vec![Source::diff(opened[0].try_clone()?)?, Source::unchanged(parent.size(STATE))];
    for (place, (file, drive)) in places.into_iter().zip(parent.manifest.drives()) {
        sources.push(Source::whole(opened[1 + place].try_clone()?)?);
        if sources[file].size != parent.size(file) {
            return Err(Failure::bad(format_args!(
                "{} has another size in {parent_name}",
                drive.path.display()
            )));
        }
    }
    let stored = Stored::as_overlay(&parent, &manifest, &sources)?.ok_or_else(|| {
        Failure::bad(format_args!(
            "{parent_name} is being removed, or has too many changes to build on"
        ))
        .advise("export it, and save the export as the new parent")
    })?;
    if stamps()? != before {
        return Err(Failure::bad("a file changed while it was being read"));
    }
    claim.publish(&stored, Some(&Parent { overlay, name: parent_name.clone(), generation }), None)
}
