//! The routes of single VMs.

use std::sync::MutexGuard;
use std::time::Instant;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use quickthaw_functions::deploy::snapshot_vm;
use quickthaw_functions::pool::Served;
use quickthaw_functions::start::{self, Mode, Options};
use quickthaw_functions::{Error, FunctionError, GuestError, Instance, Timing};
use quickthaw_store::{Name, Version};
use serde::Deserialize;

use super::inspection::{Inspection, build};
use super::{Segment, Shared, lambda, parse_object};
use crate::call::{Call, Callee};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::Capture;
use crate::vms::{Description, Vm};

fn usable(vm: &Vm) -> Outcome<MutexGuard<'_, Instance>> {
    let ended = || Failure::conflict("the VM has failed or ended, and can only be stopped");
    Some(vm.claim()?).filter(|instance| instance.is_usable()).ok_or_else(ended)
}

pub async fn list(State(daemon): Shared) -> Json<Vec<Description>> {
    Json(daemon.vms.list())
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
    let mode = if boot { Mode::Boot } else { Mode::Restore };
    // It does not stream, because its state must not depend on a bucket.
    let start = move |version: &Version| {
        let options = Options { mode, ..Options::default() };
        let (instance, timing) = start::start(version, options, &Capture::of(version))?;
        Ok((timing.start, instance))
    };
    let started =
        daemon.blocking(move |daemon| daemon.vms.add(daemon.pool.resolve(&name, version)?, start));
    Ok((StatusCode::CREATED, Json(started.await?)))
}

pub async fn invoke(
    State(daemon): Shared,
    Segment(id): Segment<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<Response> {
    let received = Instant::now();
    let wants_log = lambda::wants_log(&headers)?;
    let (request, parent) = lambda::request(&headers, &body)?;
    let vm = daemon.vms.get(&id)?;
    let invoked = daemon.blocking(move |daemon| {
        let mut instance = usable(&vm)?;
        let capture = Capture::of(&vm.version);
        let mut timing = Timing::default();
        let answer = match instance.invoke(&request, &mut timing, &capture) {
            Err(error @ Error::Guest(GuestError::FailedIdle(_))) => {
                return Err(Failure::conflict(error));
            }
            answer => answer.unwrap_or_else(|error| Err(FunctionError::sandbox(&error))),
        };
        instance.stop_prefetch();
        let call = Call::new(
            Callee { version: vm.version.clone(), limit: None },
            request,
            received,
            parent,
        );
        let completed = daemon.complete(&call, Served { answer, timing }, capture);
        Ok(lambda::respond(completed, call.request.id, vm.version.number(), wants_log))
    });
    invoked.await
}

/// Publishes the VM's state as the function's new version. That ends the VM; a failure does not.
pub async fn snapshot(
    State(daemon): Shared,
    Segment(id): Segment<String>,
) -> Outcome<Json<Inspection>> {
    let vm = daemon.vms.get(&id)?;
    let name = vm.version.name().clone();
    let work = move |daemon: &Daemon, capture: &Capture| {
        let mut instance = usable(&vm)?;
        let keep = daemon.settings.keep_versions;
        let version = snapshot_vm(&*daemon.registry, &vm.version, &mut instance, keep, capture)?;
        daemon.vms.forget(&vm);
        Ok(version.number())
    };
    build(&daemon, daemon.builds.admit()?, name, work).await
}

/// An invocation that is running finishes first.
pub async fn stop(State(daemon): Shared, Segment(id): Segment<String>) -> Outcome<StatusCode> {
    let stopped = daemon.blocking(move |daemon| {
        daemon.vms.forget(&*daemon.vms.get(&id)?);
        Ok(StatusCode::NO_CONTENT)
    });
    stopped.await
}
