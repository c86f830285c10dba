//! The commands that work on functions.

pub mod bench;
mod client;
pub mod delete;
pub mod deploy;
pub mod gc;
pub mod inspect;
pub mod invoke;
pub mod logs;
mod remote;
pub mod repair;
pub mod rollback;
pub mod serve;
pub mod volume;

use std::path::Path;
use std::sync::Arc;

use quickthaw_fleet::{Fleet, Settings};
use quickthaw_functions::Event;
use quickthaw_functions::deploy::rebuild;
use quickthaw_store::{Home, Local, Registry};

/// The bucket that `QUICKTHAW_STORE` names, if it is set.
fn fleet() -> anyhow::Result<Option<Arc<Fleet>>> {
    let Some(settings) = Settings::from_environment()? else { return Ok(None) };
    Ok(Some(Arc::new(Fleet::new(Home::new(quickthaw_sys::locate_home()?), &settings, rebuild)?)))
}

fn fleet_or_local(fleet: Option<Arc<Fleet>>) -> anyhow::Result<Arc<dyn Registry>> {
    Ok(match fleet {
        Some(fleet) => fleet,
        None => Arc::new(Local::new(Home::new(quickthaw_sys::locate_home()?))),
    })
}

fn registry() -> anyhow::Result<Arc<dyn Registry>> {
    fleet_or_local(fleet()?)
}

/// `-` is standard input, and no file at all is `{}`.
fn read_event(path: Option<&Path>) -> anyhow::Result<Event> {
    Ok(match path {
        None => Event::default(),
        Some(path) if path == Path::new("-") => {
            Event::read("standard input", std::io::stdin().lock())?
        }
        Some(path) => Event::from_file(path)?,
    })
}
