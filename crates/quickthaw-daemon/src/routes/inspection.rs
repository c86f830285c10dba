//! A function as the management API describes it, also at the end of a build.

use std::sync::Arc;

use axum::Json;
use quickthaw_functions::describe::Details;
use quickthaw_functions::{Function, Name};
use serde::Serialize;

use crate::builds::Place;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::{Capture, tail};

#[derive(Debug, Serialize)]
pub struct Inspection {
    #[serde(flatten)]
    details: Details,
    /// All that can be invoked, oldest first.
    versions: Vec<u64>,
    warm_vms: usize,
    spare_vmms: usize,
}

pub fn inspection(daemon: &Daemon, function: &Function) -> Outcome<Inspection> {
    let held = daemon.pool.held().remove(function.name()).unwrap_or_default();
    let (details, (_, versions)) = (function.details()?, daemon.store.versions(function.name())?);
    Ok(Inspection { details, versions, warm_vms: held.guests, spare_vmms: held.spares })
}

/// Waits for its turn, runs `work`, and describes the version that this returns.
pub async fn build(
    daemon: &Arc<Daemon>,
    place: Place,
    name: Name,
    work: impl FnOnce(&Daemon, &Capture) -> Outcome<u64> + Send + 'static,
) -> Outcome<Json<Inspection>> {
    let turn = daemon.builds.wait(place).await?;
    let built = daemon.blocking(move |daemon| {
        let (_turn, capture) = (turn, Capture::new(name.clone()));
        let version = match work(daemon, &capture) {
            Ok(version) => version,
            Err(failure) => return Err(with_output(failure, &capture.into_log())),
        };
        let function = daemon.pool.resolve(&name, Some(version))?;
        daemon.pool.sweep();
        daemon.pool.expect(&function);
        let mut inspection = inspection(daemon, &function)?;
        inspection.details.warnings.extend(capture.warnings());
        Ok(Json(inspection))
    });
    built.await
}

/// Adds the function's last lines, in front of any hint.
fn with_output(mut failure: Failure, log: &str) -> Failure {
    let lines: String = tail(log, 4096).lines().flat_map(|line| ["\n  | ", line]).collect();
    let end = failure.message.find("\nhint: ").unwrap_or(failure.message.len());
    failure.message.insert_str(end, &lines);
    failure
}
