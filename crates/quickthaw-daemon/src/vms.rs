//! Single VMs that a client starts, drives and ends itself, apart from the pool.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use quickthaw_functions::{Instance, Start};
use quickthaw_store::{Name, Version};
use quickthaw_sys::{Logged, lock, random_hex};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::failure::{Failure, Outcome};

const MAX_VMS: usize = 16;

#[derive(Clone, Debug, Serialize)]
pub struct Description {
    id: String,
    function: Name,
    version: u64,
    start: Start,
}

#[derive(Debug)]
pub struct Vm {
    description: Description,
    instance: Mutex<Instance>,
    /// Declared after the guest, which must end before its files may go.
    pub version: Arc<Version>,
    _place: OwnedSemaphorePermit,
}

#[derive(Debug)]
pub struct Vms {
    by_id: Mutex<BTreeMap<String, Arc<Vm>>>,
    places: Arc<Semaphore>,
}

impl Default for Vms {
    fn default() -> Self {
        Self { by_id: Mutex::default(), places: Arc::new(Semaphore::new(MAX_VMS)) }
    }
}

impl Vms {
    /// Calls `start` only if there is room for one more.
    pub fn add(
        &self,
        version: Arc<Version>,
        start: impl FnOnce(&Version) -> Outcome<(Start, Instance)>,
    ) -> Outcome<Description> {
        let full = |_| Failure::throttled(format!("{MAX_VMS} single VMs are running already"));
        let _place = self.places.clone().try_acquire_owned().map_err(full)?;
        let (start, instance) = start(&version)?;
        let id = random_hex::<8>();
        let function = version.name().clone();
        let description =
            Description { id: id.clone(), function, version: version.number(), start };
        let vm =
            Vm { description: description.clone(), instance: instance.into(), version, _place };
        lock(&self.by_id).insert(id, Arc::new(vm));
        Ok(description)
    }

    pub fn list(&self) -> Vec<Description> {
        lock(&self.by_id).values().map(|vm| vm.description.clone()).collect()
    }

    pub fn get(&self, id: &str) -> Outcome<Arc<Vm>> {
        let vm = lock(&self.by_id).get(id).cloned();
        vm.ok_or_else(|| Failure::not_found(format!("there is no VM {id:.64}")))
    }

    pub fn forget(&self, vm: &Vm) {
        lock(&self.by_id).remove(&vm.description.id);
    }

    pub fn stop_all(&self) {
        lock(&self.by_id).clear();
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        lock(&self.instance).shut_down(&Logged);
    }
}

impl Vm {
    pub fn claim(&self) -> Outcome<MutexGuard<'_, Instance>> {
        self.instance.try_lock().map_err(|_| Failure::conflict("the VM is busy"))
    }
}
