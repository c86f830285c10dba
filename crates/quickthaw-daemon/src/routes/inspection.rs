//! A function as the management API describes it, also at the end of a build.

use std::sync::Arc;

use axum::Json;
use quickthaw_functions::inspect::{Details, details};
use quickthaw_store::{Name, Version};
use serde::Serialize;

use crate::builds::Place;
use crate::daemon::Daemon;
use crate::failure::Outcome;
use crate::telemetry::Capture;

#[derive(Debug, Serialize)]
pub struct Inspection {
    #[serde(flatten)]
    pub details: Details,
    /// All that can be invoked, oldest first.
    versions: Vec<u64>,
    warm_vms: usize,
    spare_vmms: usize,
}

pub fn inspection(daemon: &Daemon, version: &Version) -> Outcome<Inspection> {
    let held = daemon.pool.held().remove(version.name()).unwrap_or_default();
    let details = details(version)?;
    let versions = daemon.registry.published(version.name())?.versions;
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
        let _turn = turn;
        let capture = Capture::new(name.clone());
        let number = match work(daemon, &capture) {
            Ok(number) => number,
            Err(failure) => return Err(capture.explain(failure)),
        };
        let version = daemon.pool.resolve(&name, Some(number))?;
        daemon.pool.sweep();
        daemon.pool.start_spare(&version);
        let mut inspection = inspection(daemon, &version)?;
        inspection.details.warnings.extend(capture.warnings());
        Ok(Json(inspection))
    });
    built.await
}
