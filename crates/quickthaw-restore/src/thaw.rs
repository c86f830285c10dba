//! Carries a recipe out beside a starting VMM.

use std::sync::Mutex;
use std::time::Instant;

use quickthaw_prefetch::loader::{Loader, Progress};
use quickthaw_sys::limits::spare_threads;
use quickthaw_sys::procfs::{self, Usage};
use quickthaw_sys::{OrLog, join_scoped, lock};
use quickthaw_vm::{IdleVmm, Restored};

use crate::error::Result;
use crate::helpers::Helpers;
use crate::recipe::Recipe;

/// A running clone, with the threads that still work for it. Dropping it ends them all.
#[derive(Debug)]
pub struct Thawed {
    // Fields drop in this order. The log needs the loader and the VMM.
    start_log: Option<StartLog>,
    pub helpers: Helpers,
    pub restored: Restored,
    pub resumed_at: Instant,
    pub warnings: Vec<String>,
    /// What the VMM has read into its private huge pages.
    filled_bytes: u64,
}

impl Thawed {
    /// What the guest has had to read from the disk by itself.
    pub fn missed_bytes(&self) -> u64 {
        procfs::read_bytes(self.restored.vm.process().id()).saturating_sub(self.filled_bytes)
    }

    /// Call it before each request to the clone, so that the guest's misses are read around.
    pub fn begin_request(&mut self) {
        self.helpers.begin_request(self.restored.vm.process().id());
    }

    /// Call it after each answer of a clone that is kept. No thread works for it until its next
    /// request, and what is left of the plan is given up.
    pub fn end_request(&mut self) {
        self.start_log = None;
        self.helpers.end_request();
    }
}

/// Makes a recipe and starts its loader, gets a VMM from `spawn` meanwhile, and restores in that.
pub fn thaw(
    recipe: impl FnOnce() -> Result<Recipe> + Send,
    spawn: impl FnOnce() -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
) -> Result<Thawed> {
    let began = Instant::now();
    // Whichever thread runs `plan` takes the closure from here.
    let recipe = Mutex::new(Some(recipe));
    let plan = || {
        let mut recipe = lock(&recipe).take().expect("a recipe is made once")()?;
        tracing::debug!(took = ?began.elapsed(), "made the recipe");
        Result::Ok((Helpers::start(&mut recipe), recipe))
    };
    let (started, vmm) = std::thread::scope(|scope| {
        let start = || std::thread::Builder::new().spawn_scoped(scope, plan);
        let planner =
            (spare_threads() > 0).then(start).and_then(|it| it.or_log("plan in a thread"));
        let vmm = spawn();
        (planner.map_or_else(plan, join_scoped), vmm)
    });
    let (mut helpers, Recipe { memory, warnings, .. }) = started?;

    let restored = vmm?.restore(memory)?;
    let resumed_at = Instant::now();
    let pid = restored.vm.process().id();
    let cost = restored.layered.cost;
    tracing::debug!(
        pid,
        after = ?(resumed_at - began),
        mappings = cost.steps,
        attached = ?cost.attached,
        withheld = restored.layered.withheld,
        "resumed the guest"
    );
    helpers.watch((!restored.layered.regions.is_empty()).then_some(pid));
    let progress = helpers.loader.as_ref().map(Loader::progress);
    let start_log = tracing::enabled!(tracing::Level::DEBUG).then(|| StartLog { pid, progress });
    let filled_bytes =
        if restored.layered.private_huge_pages > 0 { procfs::read_bytes(pid) } else { 0 };
    Ok(Thawed { start_log, helpers, restored, resumed_at, warnings, filled_bytes })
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
