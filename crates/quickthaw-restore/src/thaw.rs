//! Carries a recipe out beside a starting VMM.

use std::time::Instant;

use quickthaw_prefetch::follow::Follower;
use quickthaw_prefetch::loader::{Loader, Progress};
use quickthaw_sys::procfs::Usage;
use quickthaw_sys::{OrLog, join_scoped};
use quickthaw_vm::{IdleVmm, Memory, Restored};

use crate::error::Result;
use crate::populate::Populator;
use crate::recipe::{Load, Recipe};

/// A running clone, with the threads that still work for it. Dropping it ends them all.
#[derive(Debug)]
pub struct Thawed {
    // Fields drop in this order. The log needs the loader and the VMM, and the populator may be
    // waiting for the loader.
    start_log: Option<StartLog>,
    pub loader: Option<Loader>,
    populator: Option<Populator>,
    follower: Option<Follower>,
    pub restored: Restored,
    pub resumed_at: Instant,
    pub warnings: Vec<String>,
}

impl Thawed {
    /// Call it before each request to the clone, so that the guest's misses are read around.
    pub fn begin_request(&mut self) {
        if let Some(follower) = &self.follower {
            follower.follow(self.restored.vm.process().id());
        }
    }

    /// Call it after each answer of a clone that is kept. No thread works for it until its next
    /// request, and what is left of the plan is given up.
    pub fn end_request(&mut self) {
        self.start_log = None;
        self.loader = None;
        self.populator = None;
        if let Some(follower) = &self.follower {
            follower.pause();
        }
    }

    /// Blocks until the plan is loaded, and its faults are taken.
    pub fn wait_until_prefetched(&mut self) {
        self.loader.iter_mut().for_each(Loader::wait);
        self.populator.iter_mut().for_each(Populator::wait);
    }
}

/// Makes a recipe and starts its loader, gets a VMM from `spawn` meanwhile, and restores in that.
pub fn thaw(
    recipe: impl FnOnce() -> Result<Recipe> + Send,
    spawn: impl FnOnce() -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
) -> Result<Thawed> {
    let began = Instant::now();
    let (started, vmm) = std::thread::scope(|scope| {
        let planner = scope.spawn(|| {
            let mut recipe = recipe()?;
            tracing::debug!(took = ?began.elapsed(), "made the recipe");
            let loader = recipe.load.take().map(Load::start).transpose()?;
            let follower = start_follower(&mut recipe);
            Result::Ok((recipe, loader, follower))
        });
        let vmm = spawn();
        (join_scoped(planner), vmm)
    });
    let (Recipe { memory, populate, warnings, .. }, loader, follower) = started?;

    let restored = vmm?.restore(memory)?;
    let resumed_at = Instant::now();
    let pid = restored.vm.process().id();
    tracing::debug!(
        pid,
        after = ?(resumed_at - began),
        mappings = restored.layering.steps,
        attached = ?restored.layering.attached,
        "resumed the guest"
    );

    // Both are only hints, and both rely on the layout being in place.
    let is_layered = !restored.regions.is_empty();
    if !is_layered && (populate.is_some() || follower.is_some()) {
        tracing::debug!(pid, "no layout was applied, so the guest takes its own faults");
    }
    let progress = loader.as_ref().map(Loader::progress);
    let populator =
        populate.zip(progress.clone()).filter(|_| is_layered).and_then(|(faults, progress)| {
            Populator::start(pid, restored.regions.clone(), faults, progress)
                .or_log("take faults ahead of the guest")
        });
    let follower = follower.filter(|_| is_layered).inspect(|follower| follower.follow(pid));
    let start_log = tracing::enabled!(tracing::Level::DEBUG).then(|| StartLog { pid, progress });
    Ok(Thawed { start_log, loader, populator, follower, restored, resumed_at, warnings })
}

/// The kernel's readahead cannot be switched back on in a running VMM. So the follower that replaces
/// it starts before the layout is applied, and without one the layout leaves it on.
fn start_follower(recipe: &mut Recipe) -> Option<Follower> {
    let follower = Follower::start(recipe.follow.take()?).or_log("replace the kernel's readahead");
    if let Memory::Layered(layout) | Memory::PreferLayered(layout) = &mut recipe.memory {
        layout.no_readahead &= follower.is_some();
    }
    follower
}

/// Logs how the start went when it is dropped, which is after the clone's first answer.
#[derive(Debug)]
struct StartLog {
    pid: u32,
    progress: Option<Progress>,
}

impl Drop for StartLog {
    fn drop(&mut self) {
        self.progress.iter().for_each(Progress::log);
        if let Some(usage) = Usage::of(self.pid).or_log("count the guest's misses") {
            tracing::debug!(
                pid = self.pid,
                major_faults = usage.major_faults,
                minor_faults = usage.minor_faults,
                read_bytes = usage.read_bytes,
                "the VMM's own misses"
            );
        }
    }
}
