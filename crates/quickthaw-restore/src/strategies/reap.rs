//! REAP: a packed working set, read with direct I/O and installed before the guest runs.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_sys::path_of;
use quickthaw_vm::uffd::{self, Feed, Paging};
use rustix::fs::{Mode, OFlags};

use super::{Definition, ensure_packed, open_packed};
use crate::recipe::{Backing, Recipe};
use crate::settings::{Setting, Settings};
use crate::{MEMORY, Recording, Result, Snapshot};

/// Off: every page is served on demand.
const WORKING_SET: Setting = Setting::Switch("working-set");

#[derive(Debug)]
pub struct Reap;

fn working_set_path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("reap.set")
}

impl Definition for Reap {
    fn name(&self) -> &'static str {
        "reap"
    }

    fn settings(&self) -> &'static [Setting] {
        &[WORKING_SET]
    }

    fn own_recording(&self, settings: &Settings) -> Option<Recording> {
        settings.is_on(WORKING_SET).then_some(Recording::Faults)
    }

    fn check_host(&self) -> quickthaw_vm::Result<()> {
        uffd::require_permission()
    }

    fn prepare(&self, snapshot: &Snapshot, _: &Settings) -> Result<()> {
        let Ok(profile) = snapshot.profile(Recording::Faults) else { return Ok(()) };
        // All of it is installed before the guest runs, so address order costs nothing, and it
        // gives the longest runs for each call.
        ensure_packed(
            snapshot,
            &working_set_path(snapshot),
            profile.pages_of(MEMORY).iter().collect(),
        )
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        let (mut recipe, mut working_set) = (Recipe::default(), None);
        match settings
            .is_on(WORKING_SET)
            .then(|| open_packed(snapshot, &working_set_path(snapshot)))
        {
            Some(Ok(packed)) => {
                let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC;
                let direct = rustix::fs::open(path_of(&packed.file), flags, Mode::empty());
                let file = direct.map_or(packed.file, |fd| Arc::new(File::from(fd)));
                working_set = Some(Feed::start(file, packed.pieces)?);
            }
            Some(Err(warning)) => recipe.warnings.push(warning),
            None => {}
        }
        let memory = Arc::new(File::open(path_of(&snapshot.files.memory))?);
        Ok(Recipe {
            backing: Backing::Faulted(Paging { memory, working_set, record: false }),
            ..recipe
        })
    }
}
