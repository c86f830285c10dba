//! Carries a recipe out beside a starting VMM.

use std::time::Instant;

use quickthaw_prefetch::follow::{Follower, Target};
use quickthaw_prefetch::loader::Loader;
use quickthaw_sys::join_scoped;
use quickthaw_vm::{IdleVmm, Memory, Restored};

use crate::Result;
use crate::populate::Populator;
use crate::recipe::{Backing, Recipe};

/// A running clone, with the threads that still work for it. Dropping it ends them all.
#[derive(Debug)]
pub struct Thawed {
    // The loader stops first: the populator may be waiting for it.
    pub loader: Option<Loader>,
    populator: Option<Populator>,
    follower: Option<Follower>,
    pub restored: Restored,
    pub resumed_at: Instant,
    pub warnings: Vec<String>,
}

impl Thawed {
    /// Call it before each request to the clone.
    pub fn begin_request(&mut self) {}

    /// Stops all prefetching, for a clone that is kept after its answer.
    pub fn end_request(&mut self) {
        self.loader = None;
        self.populator = None;
        self.follower = None;
    }
}

/// Makes a recipe and starts its loader, gets a VMM from `spawn` meanwhile, and restores in that.
pub fn thaw(
    recipe: impl FnOnce() -> Result<Recipe> + Send,
    spawn: impl FnOnce() -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
) -> Result<Thawed> {
    let (started, blank) = std::thread::scope(|scope| {
        let planner = scope.spawn(|| {
            let mut recipe = recipe()?;
            let loader = recipe.load.take().map(|load| load.start()).transpose()?;
            Result::Ok((recipe, loader))
        });
        let blank = spawn();
        (join_scoped(planner), blank)
    });
    let (Recipe { backing, follow, populate, warnings, .. }, loader) = started?;

    let restored = match backing {
        Backing::Mapped => blank?.restore(Memory::Mapped),
        Backing::Faulted(paging) => blank?.restore(Memory::Faulted(paging)),
        Backing::Layered(layout) => blank?.restore(Memory::Layered(&layout)),
        Backing::PreferLayered(layout) => blank?.restore(Memory::PreferLayered(&layout)),
    };
    let restored = restored?;
    let resumed_at = Instant::now();

    // Both are only hints, and both rely on the layout being in place.
    let (pid, layered) = (restored.vm.process().id(), !restored.regions.is_empty());
    let populator =
        populate.zip(loader.as_ref()).filter(|_| layered).and_then(|(faults, loader)| {
            Populator::start(pid, restored.regions.clone(), faults, loader.progress()).ok()
        });
    let follower = follow
        .filter(|_| layered)
        .and_then(|target| Follower::start(Target { pid, ..target }).ok());
    Ok(Thawed { loader, populator, follower, restored, resumed_at, warnings })
}
