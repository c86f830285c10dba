//! The routes of single VMs.

use std::time::Instant;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use quickthaw_functions::deploy::snapshot_instance;
use quickthaw_functions::invoke::Start;
use quickthaw_functions::pool::{Served, execute};
use quickthaw_functions::{Function, Name, Phase, Strategy};
use serde::Deserialize;

use super::inspection::{Inspection, build};
use super::{Segment, Shared, lambda, parse_object};
use crate::call::Call;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::Capture;
use crate::vms::Description;

fn ended() -> Failure {
    Failure::conflict("the VM has failed or ended, and can only be stopped")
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
    let start = move |function: &Function| {
        let (capture, strategy) = (Capture::of(function), Strategy::default());
        if boot {
            return Ok((Start::Boot, function.boot(&capture)?));
        }
        let restorable = function.prepare(&strategy, &capture)?;
        Ok((Start::Restore, restorable.restore(&strategy, None, &capture)?))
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
        Ok(lambda::respond(completed, call.request.id, vm.function.manifest.version, wants_log))
    });
    invoked.await
}

/// Publishes the VM's state as the function's new version. That ends the VM.
pub async fn snapshot(
    State(daemon): Shared,
    Segment(id): Segment<String>,
) -> Outcome<Json<Inspection>> {
    let vm = daemon.vms.get(&id)?;
    let name = vm.function.name().clone();
    let work = move |daemon: &Daemon, capture: &Capture| {
        // A snapshot must not bring back a function that was deleted.
        daemon.store.versions(vm.function.name())?;
        let instance = vm.claim()?.take_if(|instance| instance.is_usable()).ok_or_else(ended)?;
        daemon.vms.forget(&vm);
        let keep = daemon.settings.keep_versions;
        Ok(snapshot_instance(&vm.function, instance, keep, capture)?.manifest.version)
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
