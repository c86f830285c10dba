//! Replaying a profile from `quickthaw` itself: while recording, sorted, or for want of a stored plan.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use quickthaw_replay::budget::memory_budget;
use quickthaw_replay::moves::Moves;
use quickthaw_replay::plan::{Head, Plan, Stored};
use quickthaw_replay::{Order, Replay};
use quickthaw_sys::OrLog;
use tracing::debug;

use crate::plan;
use crate::process::Process;
use crate::profile::ProgramProfile;
use crate::program::Places;

/// Call it before there are other threads. All that it takes lasts as long as the helper.
pub fn prepare(
    known: &'static ProgramProfile,
    source: &Path,
    places: &'static Places,
    order: Order,
    program: &Process,
) -> Option<&'static Replay> {
    let moves = Moves::between(known.places.as_bytes(), places.as_bytes());
    let plan = match order {
        Order::OfNeed => {
            stored_plan(source, places).unwrap_or_else(|| plan::in_order_of_need(known))
        }
        Order::Strict if moves.is_empty() => plan::in_physical_order(known, memory_budget()),
        Order::Strict => {
            plan::in_physical_order(Box::leak(Box::new(known.moved_to(places))), memory_budget())
        }
    };
    debug!(reads = plan.reads.len(), devices = plan.devices.len(), "loading the pages");
    let spawn = |work| std::thread::Builder::new().spawn(work).or_log("start a thread").is_some();
    Replay::new(plan, moves, program.duplicate().or_log("watch the program")?, spawn)
}

pub fn run(replay: &'static Replay, order: Order) {
    let started = Instant::now();
    let summary = replay.run(order);
    debug!(took = ?started.elapsed(), ?summary, "the replay is over");
}

/// Whether the launcher can use the profile at `path`.
pub fn has_plan(path: &Path) -> bool {
    let stored = Stored::open(path.as_os_str().as_bytes());
    stored.is_some_and(|stored| stored.read_plan().is_some_and(|plan| stored.is_intact(&plan)))
}

fn stored_plan(path: &Path, places: &Places) -> Option<Plan<'static>> {
    let stored = Stored::open(path.as_os_str().as_bytes())?;
    let mut plan = Plan::decode(stored.read_plan()?.leak())?;
    if !stored.is_at_home(&Head::decode(&stored.head)?, places.as_bytes()) {
        plan.devices.clear();
    }
    Some(plan)
}
