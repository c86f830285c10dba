//! The commands that work on functions.

pub mod bench;
pub mod delete;
pub mod deploy;
pub mod doctor;
pub mod gc;
pub mod inspect;
pub mod invoke;
pub mod logs;
mod remote;
pub mod rollback;
pub mod serve;

use std::path::Path;

use quickthaw_fleet::{Fleet, Settings};
use quickthaw_functions::Store;
use quickthaw_functions::input::Event;

use crate::home;

/// The bucket that `QUICKTHAW_STORE` names, or else the local store.
fn store() -> anyhow::Result<Store> {
    let home = home::locate()?;
    Ok(match Settings::from_environment()? {
        Some(settings) => Fleet::open(&home, settings)?.into_store(),
        None => Store::at(home),
    })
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
