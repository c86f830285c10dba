//! The strategies. A new one is a file here and a line in [`ALL`].

pub mod auto;
pub mod choice;
mod faasnap;
mod placement;
mod reap;
mod snapbpf;
mod stock;

use std::path::Path;

use quickthaw_prefetch::PageRange;

use crate::packed::Packed;
use crate::recipe::Recipe;
use crate::settings::{Setting, Settings};
use crate::{Recording, Result, Snapshot};

pub static ALL: [&dyn Definition; 6] =
    [&stock::Lazy, &stock::Cached, &reap::Reap, &faasnap::FaaSnap, &snapbpf::SnapBpf, &auto::Auto];

/// [`crate::Strategy`] documents these methods.
pub trait Definition: std::fmt::Debug + Sync {
    fn name(&self) -> &'static str;

    fn settings(&self) -> &'static [Setting] {
        &[]
    }

    fn own_recording(&self, _: &Settings) -> Option<Recording> {
        None
    }

    fn check_host(&self) -> quickthaw_vm::Result<()> {
        Ok(())
    }

    fn starts_cached(&self) -> bool {
        false
    }

    fn prepare(&self, _: &Snapshot, _: &Settings) -> Result<()> {
        Ok(())
    }

    fn recipe(&self, snapshot: &Snapshot, settings: &Settings) -> Result<Recipe>;
}

/// Packs `ranges` into `path`, unless it holds exactly those already.
fn ensure_packed(snapshot: &Snapshot, path: &Path, ranges: Vec<PageRange>) -> Result<()> {
    let same = |packed: Packed| packed.pieces.iter().map(|piece| &piece.pages).eq(&ranges);
    if !Packed::open(path, &snapshot.memory_seal).is_ok_and(same) {
        Packed::write(path, &snapshot.files.memory, &snapshot.memory_seal, ranges)?;
    }
    Ok(())
}

/// The error is a complete warning.
fn open_packed(snapshot: &Snapshot, path: &Path) -> std::result::Result<Packed, String> {
    Packed::open(path, &snapshot.memory_seal)
        .map_err(|error| format!("ignoring {}: {error}", path.display()))
}
