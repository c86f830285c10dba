//! Whether this host can be part of a fleet.

use std::path::Path;

use quickthaw_functions::doctor::{Check, Finding, check};
use quickthaw_sys::{Hinted, create_private_dir};

use crate::bucket::Bucket;
use crate::host::{Mount, obstacle};
use crate::{Result, Settings};

/// Nothing, unless `QUICKTHAW_STORE` is set.
pub fn examine(home: &Path) -> Vec<Check> {
    let Some(settings) = Settings::from_environment().transpose() else { return Vec::new() };
    let found = settings.clone().and_then(|settings| bucket(&settings));
    let mut checks = vec![check("bucket", true, found.map_err(|error| error.to_string()))];
    checks.extend(settings.map(|settings| check("on-demand", false, on_demand(home, &settings))));
    checks
}

fn bucket(settings: &Settings) -> Result<String> {
    Bucket::open(settings)?.check_conditional_writes()?;
    Ok(format!("{} honours conditional writes", settings.url()))
}

fn on_demand(home: &Path, settings: &Settings) -> Finding {
    let whole = "a version is fetched whole before its first guest starts";
    if let Some(obstacle) = obstacle(settings) {
        return Err(format!("{whole}, because {obstacle}"));
    }
    match create_private_dir(home).map_err(Into::into).and_then(|()| Mount::new(home)) {
        Ok(_) => Ok("guests start after their loading set, and fetch the rest through FUSE".into()),
        Err(error) => Err(format!("{whole}, because FUSE failed: {}", error.with_hint())),
    }
}
