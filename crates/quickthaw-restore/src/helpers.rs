//! The threads that work for one clone.

use std::sync::{Arc, Mutex};

use quickthaw_prefetch::PageRange;
use quickthaw_prefetch::follow::Follower;
use quickthaw_prefetch::loader::{Loader, Pace, Progress, Source};
use quickthaw_prefetch::plan::Plan;
use quickthaw_sys::limits::{memory_budget, spare_threads};
use quickthaw_sys::{OrLog, lock, procfs};
use quickthaw_vm::Memory;
use quickthaw_vm::decoded::CloseOnDrop;
use quickthaw_vm::layout::{Layered, Listener};

use crate::observed::Observed;
use crate::populate::Populator;
use crate::recipe::Recipe;
use crate::snapshot::MEMORY;

/// Dropping it ends them all.
#[derive(Debug, Default)]
pub struct Helpers {
    // Fields drop in this order: the populator may be waiting for the decoder or the loader.
    arrivals: Option<CloseOnDrop>,
    report: Option<Report>,
    pub loader: Option<Loader>,
    /// Loads the pages for which the VMM did not get the layers that the plan counts on.
    second_loader: Arc<Mutex<Option<Loader>>>,
    populator: Option<Populator>,
    follower: Option<Follower>,
}

/// Notes the disk's rate when it is dropped, which is after the guest has been served.
#[derive(Debug)]
struct Report(Observed, Progress);

impl Drop for Report {
    fn drop(&mut self) {
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get());
        // On crowded cores the loader waits for those, and not for the disk.
        if let Some((requests, bytes, time)) = self.1.fetched()
            && bytes > 0
            && procfs::runnable_threads() as usize <= cores() + 1
        {
            self.0.note(requests, bytes, time);
        }
    }
}

impl Helpers {
    /// Starts what can start before there is a VMM, and leaves the rest of `recipe` to the caller.
    ///
    /// A helper for which no thread can be spared is left out, and the guest does its work.
    pub fn start(recipe: &mut Recipe) -> Self {
        let mut helpers = Self::default();
        let mut in_place = None;
        let mut lack = None;
        if let Some(load) = recipe.load.take() {
            in_place = Some((load.sources.own[MEMORY].clone(), load.pace));
            match load.start() {
                Ok(loader) => helpers.loader = Some(loader),
                Err(error) => lack = Some(error.to_string()),
            }
        }
        let progress = helpers.loader.as_ref().map(Loader::progress);
        helpers.report = recipe.observed.take().zip(progress.clone()).map(|it| Report(it.0, it.1));
        let (Memory::Layered(layout) | Memory::PreferLayered(layout)) = &mut recipe.memory else {
            recipe.warnings.extend(lack);
            return helpers;
        };
        if lack.is_some() {
            layout.make_frugal();
            layout.withheld = lack;
            return helpers;
        }

        let mut shared = None;
        let mut mapped = None;
        if let Some((decode, progress)) = recipe.decode.take().zip(progress.as_ref()) {
            helpers.arrivals = Some(CloseOnDrop(decode.arrivals.clone()));
            shared = decode.shared.clone();
            mapped = Some(decode.arrivals.subscribe());
            decode.start(progress);
        }
        let has_threads = spare_threads() > Populator::THREADS;
        if let Some((work, progress)) = recipe.populate.take().zip(progress)
            && has_threads
        {
            helpers.populator =
                Populator::start(work, progress, mapped).or_log("take faults ahead of the guest");
        }
        // The kernel's readahead cannot be switched back on in a running VMM. So the follower that
        // replaces it starts before the layout is applied, and without one the layout leaves it on.
        if let Some(target) = recipe.follow.take() {
            if has_threads {
                helpers.follower = Follower::start(target).or_log("replace the kernel's readahead");
            }
            layout.no_readahead &= helpers.follower.is_some();
        }

        let populator = helpers.populator.as_ref().map(Populator::listener);
        let second_loader = Arc::downgrade(&helpers.second_loader);
        layout.listener = Some(Listener(Arc::new(move |pid, layered: &Layered| {
            if let Some((memory, pace)) = &in_place
                && let Some(slot) = second_loader.upgrade()
                && !layered.left_in_place.is_empty()
            {
                *lock(&slot) = load_in_place(memory, &layered.left_in_place, *pace);
            }
            if let Some((shared, descriptor)) = shared.as_ref().zip(layered.decoded_descriptor) {
                shared.announce(pid, descriptor).or_log("offer the decoded pages to later clones");
            }
            if let Some(populator) = &populator {
                populator(pid, layered);
            }
        })));
        helpers
    }

    /// Call it once the guest may run, with its VMM if the layout was applied there.
    pub fn watch(&mut self, layered: Option<u32>) {
        self.arrivals = None;
        let Some(pid) = layered else {
            if self.follower.take().is_some() | self.populator.take().is_some() {
                tracing::debug!("no layout was applied, so the guest takes its own faults");
            }
            return;
        };
        self.begin_request(pid);
    }

    pub(crate) fn begin_request(&self, pid: u32) {
        self.follower.iter().for_each(|follower| follower.follow(pid));
    }

    /// What is left of the plan is given up.
    pub(crate) fn end_request(&mut self) {
        self.report = None;
        self.loader = None;
        *lock(&self.second_loader) = None;
        self.populator = None;
        self.follower.iter().for_each(Follower::pause);
    }

    /// Blocks until the plan is loaded, and its faults are taken.
    pub fn wait(&mut self) {
        self.loader.iter_mut().for_each(Loader::wait);
        self.report = None;
        lock(&self.second_loader).iter_mut().for_each(Loader::wait);
        self.populator.iter_mut().for_each(Populator::wait);
    }
}

fn load_in_place(memory: &Arc<Source>, ranges: &[PageRange], pace: Pace) -> Option<Loader> {
    let plan = Plan::in_place(MEMORY, ranges).within(memory_budget());
    Loader::start(vec![memory.clone()], plan, pace).or_log("load pages in place")
}
