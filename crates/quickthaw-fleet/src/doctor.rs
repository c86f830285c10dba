//! Whether this host can be part of a fleet. Each check says what it found, or what is lacking.

use std::path::Path;

use quickthaw_pages::view::Mount;
use quickthaw_sys::{Problem, create_private_dir};

use crate::bucket::Bucket;
use crate::host::on_demand_obstacle;
use crate::settings::Settings;

pub fn bucket(settings: &Settings) -> Result<String, Problem> {
    let checked = Bucket::open(settings).and_then(|bucket| bucket.check_conditional_writes());
    checked.map_err(|error| Problem::of(&error))?;
    Ok(format!("{} honours conditional writes", settings.location.url()))
}

pub fn on_demand(home: &Path, settings: &Settings) -> Result<String, Problem> {
    let whole = "a version is fetched whole before its first guest starts";
    if let Some(obstacle) = on_demand_obstacle(settings) {
        return Err(Problem::new(format!("{whole}, because {obstacle}")));
    }
    match create_private_dir(home).map_err(Into::into).and_then(|()| Mount::new(home)) {
        Ok(_) => Ok("guests start after their loading set, and fetch the rest through FUSE".into()),
        Err(error) => Err(Problem::of(&error).after(format!("{whole}, because FUSE failed"))),
    }
}
