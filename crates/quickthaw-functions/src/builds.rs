//! Runs the guests in which a deploy builds packages. To the agent they are functions like any other.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Mutex};

use quickthaw_image::{Entry, GuestFailure, Guests, ROOT_IMAGE, TASK_IMAGE};
use quickthaw_prefetch::seals::Seals;
use quickthaw_store::{Config, Manifest};
use quickthaw_sys::{Observer, Problem, lock};
use quickthaw_vm::Vmm;

use crate::boot;
use crate::error::{Error, Result};
use crate::request::{Event, FunctionError, Request};
use crate::timing::Timing;

/// Half of it is room for the build's files.
const MEMORY_MIB: u32 = 4096;
const TIMEOUT_SECONDS: u32 = 3600;
const MAX_OUTPUT_BYTES: usize = 2 << 30;

pub struct BuildGuests<'a> {
    pub vmms: &'a [Arc<dyn Vmm>],
    /// Only its name and version reach the guest.
    pub function: &'a Manifest,
    pub observer: &'a dyn Observer,
    /// Every guest would give the same ones.
    pub warnings: Mutex<HashSet<String>>,
}

impl Guests for BuildGuests<'_> {
    fn run(
        &self,
        seals: &mut Seals,
        entry: Entry,
        output: &mut File,
    ) -> std::result::Result<(), GuestFailure> {
        let config = Config {
            memory_mib: MEMORY_MIB,
            timeout_seconds: TIMEOUT_SECONDS,
            ..Config::default()
        };
        let drives = vec![ROOT_IMAGE.into(), TASK_IMAGE.into()];
        let manifest = Manifest { config, entry, drives, ..self.function.clone() };
        let log = Log { text: Mutex::default(), guests: self };
        self.collect(&manifest, seals, output, &log).map_err(|error| match error {
            Error::Function { error, .. } => GuestFailure::Build(format!(
                "{}\n{error}",
                String::from_utf8_lossy(&lock(&log.text))
            )),
            error => GuestFailure::Host(Problem::of(&error)),
        })
    }
}

impl BuildGuests<'_> {
    fn collect(
        &self,
        manifest: &Manifest,
        seals: &mut Seals,
        output: &mut File,
        log: &Log<'_>,
    ) -> Result<()> {
        let mut guest = boot::on_first_that_works(self.vmms, manifest, seals, None, log)?;
        guest.start_runtime(false, log)?;
        let failed = |error| Error::function("the build failed", error);
        let mut bytes = 0;
        while bytes <= MAX_OUTPUT_BYTES {
            let request = Request::new(Event::default());
            let part = guest.invoke(&request, &mut Timing::default(), log)?.map_err(failed)?;
            if part.is_empty() {
                return Ok(());
            }
            // Each answer counts as a large one, so that no stream of small ones goes on for ever.
            bytes += part.len().max(4 << 20);
            output.write_all(&part)?;
        }
        let message = format!("its output is over the limit of {MAX_OUTPUT_BYTES} bytes");
        Err(failed(FunctionError::fatal("Build.TooLarge", message)))
    }
}

/// Keeps the end of what a build prints, to show it if that fails.
struct Log<'a> {
    text: Mutex<Vec<u8>>,
    guests: &'a BuildGuests<'a>,
}

impl Observer for Log<'_> {
    fn warn(&self, warning: &str) {
        if lock(&self.guests.warnings).insert(warning.to_owned()) {
            self.guests.observer.warn(warning);
        }
    }

    fn log(&self, text: &[u8]) {
        let mut kept = lock(&self.text);
        kept.extend(text);
        let excess = kept.len().saturating_sub(8 << 10);
        kept.drain(..excess);
    }
}
