//! Single VMs that a client starts, drives and ends itself, apart from the pool.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use quickthaw_functions::deploy::snapshot_instance;
use quickthaw_functions::invoke::Start;
use quickthaw_functions::pool::{Served, execute};
use quickthaw_functions::{Function, Instance, Name, Phase, Strategy};
use quickthaw_prefetch::sys::{lock, random_hex};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::functions::Inspection;
use super::{Segment, Shared, lambda, parse_object};
use crate::daemon::{Call, Daemon};
use crate::failure::{Failure, Outcome};
use crate::telemetry::Capture;

const MAX_VMS: usize = 16;

#[derive(Clone, Debug, Serialize)]
pub struct Description {
    id: String,
    function: Name,
    version: u64,
    start: Start,
}

#[derive(Debug)]
struct Vm {
    description: Description,
    /// Empty once a snapshot has taken it.
    instance: Mutex<Option<Instance>>,
    function: Arc<Function>,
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
    fn get(&self, id: &str) -> Outcome<Arc<Vm>> {
        let vm = lock(&self.by_id).get(id).cloned();
        vm.ok_or_else(|| Failure::not_found(format!("there is no VM {id:.64}")))
    }

    fn forget(&self, vm: &Vm) {
        lock(&self.by_id).remove(&vm.description.id);
    }

    pub fn stop_all(&self) {
        lock(&self.by_id).clear();
    }
}

impl Vm {
    fn claim(&self) -> Outcome<MutexGuard<'_, Option<Instance>>> {
        self.instance.try_lock().map_err(|_| Failure::conflict("the VM is busy"))
    }
}

fn ended() -> Failure {
    Failure::conflict("the VM has failed or ended, and can only be stopped")
}

pub async fn list(State(daemon): Shared) -> Json<Vec<Description>> {
    Json(lock(&daemon.vms.by_id).values().map(|vm| vm.description.clone()).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    function: Name,
    version: Option<u64>,
    #[serde(default)]
    boot: bool,
}

pub async fn start(State(daemon): Shared, body: Bytes) -> Outcome<(StatusCode, Json<Description>)> {
    let Order { function: name, version, boot } = parse_object("the body", &body)?;
    let started = daemon.blocking(move |daemon| {
        let (function, strategy) = (daemon.pool.resolve(&name, version)?, Strategy::default());
        let full = |_| Failure::throttled(format!("{MAX_VMS} single VMs are running already"));
        let _place = daemon.vms.places.clone().try_acquire_owned().map_err(full)?;
        let capture = Capture::of(&function);
        let (start, instance) = match boot {
            true => (Start::Boot, function.boot(&capture)?),
            false => {
                let restorable = function.prepare(&strategy, &capture)?;
                (Start::Restore, restorable.restore(&strategy, None, &capture)?)
            }
        };
        let (id, version) = (random_hex::<8>(), function.manifest.version);
        let description = Description { id: id.clone(), function: name, version, start };
        let instance = Mutex::new(Some(instance));
        let vm = Vm { description: description.clone(), instance, function, _place };
        lock(&daemon.vms.by_id).insert(id, Arc::new(vm));
        Ok((StatusCode::CREATED, Json(description)))
    });
    started.await
}

pub async fn invoke(
    State(daemon): Shared,
    Segment(id): Segment<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<Response> {
    let (received, wants_log) = (Instant::now(), lambda::wants_log(&headers)?);
    let ((request, parent), vm) = (lambda::request(&headers, &body)?, daemon.vms.get(&id)?);
    let invoked = daemon.blocking(move |daemon| {
        let mut claimed = vm.claim()?;
        let instance =
            claimed.as_mut().filter(|instance| instance.is_usable()).ok_or_else(ended)?;
        let capture = Capture::of(&vm.function);
        let answer = execute(instance, &request, &capture);
        let phases = vec![Phase::since("execute", received)];
        instance.settle();
        let call = Call { function: vm.function.clone(), request, received, parent };
        let served = Served { answer, start: Start::Warm, phases };
        let completed = daemon.complete(&call, served, capture);
        Ok(lambda::respond(completed, call.request.id, vm.description.version, wants_log))
    });
    invoked.await
}

/// Publishes the VM's state as the function's new version. That ends the VM.
pub async fn snapshot(
    State(daemon): Shared,
    Segment(id): Segment<String>,
) -> Outcome<Json<Inspection>> {
    let vm = daemon.vms.get(&id)?;
    let name = vm.description.function.clone();
    let work = move |daemon: &Daemon, capture: &Capture| {
        // A snapshot must not bring back a function that was deleted.
        daemon.store.versions(vm.function.name())?;
        let instance = vm.claim()?.take_if(|instance| instance.is_usable()).ok_or_else(ended)?;
        daemon.vms.forget(&vm);
        let keep = daemon.settings.keep_versions;
        Ok(snapshot_instance(&vm.function, instance, keep, capture)?.manifest.version)
    };
    daemon.builds.admit()?.run(&daemon, name, work).await
}

/// An invocation that is running finishes first.
pub async fn stop(State(daemon): Shared, Segment(id): Segment<String>) -> Outcome<StatusCode> {
    let stopped = daemon.blocking(move |daemon| {
        daemon.vms.forget(&*daemon.vms.get(&id)?);
        Ok(StatusCode::NO_CONTENT)
    });
    stopped.await
}
