//! The threads that work for one clone.

use quickthaw_prefetch::follow::Follower;
use quickthaw_prefetch::loader::Loader;
use quickthaw_sys::OrLog;
use quickthaw_vm::Memory;

use crate::error::Result;
use crate::populate::Populator;
use crate::recipe::{Load, Recipe};

/// Dropping it ends them all.
#[derive(Debug, Default)]
pub struct Helpers {
    // Fields drop in this order: the populator may be waiting for the loader.
    pub loader: Option<Loader>,
    populator: Option<Populator>,
    follower: Option<Follower>,
}

impl Helpers {
    /// Starts what can start before there is a VMM, and leaves the rest of `recipe` to the caller.
    pub fn start(recipe: &mut Recipe) -> Result<Self> {
        let loader = recipe.load.take().map(Load::start).transpose()?;
        let (Memory::Layered(layout) | Memory::PreferLayered(layout)) = &mut recipe.memory else {
            return Ok(Self { loader, ..Self::default() });
        };
        let populator = recipe.populate.take().zip(loader.as_ref()).and_then(|(work, loader)| {
            Populator::start(work, loader.progress(), layout)
                .or_log("take faults ahead of the guest")
        });
        // The kernel's readahead cannot be switched back on in a running VMM. So the follower that
        // replaces it starts before the layout is applied, and without one the layout leaves it on.
        let follower = recipe.follow.take().and_then(|target| {
            let follower = Follower::start(target).or_log("replace the kernel's readahead");
            layout.no_readahead &= follower.is_some();
            follower
        });
        Ok(Self { loader, populator, follower })
    }

    /// Call it once the guest may run, with its VMM if the layout was applied there.
    pub fn watch(&mut self, layered: Option<u32>) {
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
        self.loader = None;
        self.populator = None;
        self.follower.iter().for_each(Follower::pause);
    }

    /// Blocks until the plan is loaded, and its faults are taken.
    pub fn wait(&mut self) {
        self.loader.iter_mut().for_each(Loader::wait);
        self.populator.iter_mut().for_each(Populator::wait);
    }
}
