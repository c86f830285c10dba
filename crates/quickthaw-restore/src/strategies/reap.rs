//! REAP: a packed working set, read with direct I/O and installed before the guest runs.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_sys::{OrLog, open_direct, path_of};
use quickthaw_vm::Memory;
use quickthaw_vm::uffd::{self, Feed, Paging};

use super::definition::Definition;
use super::settings::{Setting, Settings};
use crate::error::Result;
use crate::packed::Packed;
use crate::recipe::Recipe;
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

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

    fn settings(&self) -> Vec<Setting> {
        vec![WORKING_SET]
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
        let ranges = profile.pages_of(MEMORY).iter().collect();
        Ok(Packed::ensure(snapshot, &working_set_path(snapshot), ranges)?)
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe> {
        let mut recipe = Recipe::default();
        let mut working_set = None;
        if settings.is_on(WORKING_SET) {
            match Packed::open(snapshot, &working_set_path(snapshot)) {
                Ok(packed) => working_set = Some(feed(packed)?),
                Err(error) => recipe = Recipe::fallback(&error),
            }
        }
        let memory = Arc::new(File::open(path_of(&snapshot.files.memory))?);
        Ok(Recipe {
            memory: Memory::Faulted(Paging { memory, working_set, record: false }),
            ..recipe
        })
    }
}

fn feed(packed: Packed) -> std::io::Result<Feed> {
    tracing::debug!(bytes = packed.stored().bytes(), "installing the working set");
    let direct = open_direct(&path_of(&packed.file)).or_log("read the working set with direct I/O");
    Feed::start(direct.map_or(packed.file, Arc::new), packed.pieces)
}
