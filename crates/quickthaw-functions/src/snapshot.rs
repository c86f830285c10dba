//! Takes a deploy's snapshot, at the latest point at which its clones share no random values.
//!
//! The later the point, the less a clone has left to do. So the first try is after the samples. If
//! the guest's agent cannot vouch for a process there, or clones turn out to repeat each other, the
//! guest boots again for the next earlier point. At the earliest, nothing of the function has run.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::thaw;
use quickthaw_store::{Draft, Manifest};
use quickthaw_sys::{Observer, lock};
use quickthaw_vm::Vmm;

use crate::agent::{CONNECT_TIMEOUT, Findings, READINESS_PAUSE, init_timeout};
use crate::boot;
use crate::error::{Error, Result};
use crate::exchange::{UNAVAILABLE, request_of};
use crate::instance::Instance;
use crate::repeats::Pieces;
use crate::request::{Event, Request};
use crate::start::boot_kernel;
use crate::timing::Timing;

/// A longer sample is not copied into the manifest.
const MAX_READINESS_REQUEST_BYTES: usize = 4096;

/// Writes the snapshot into `draft`, whose images are finished. Returns the manifest that fits it.
pub fn take(
    draft: &mut Draft,
    manifest: &Manifest,
    samples: &[Event],
    vmms: &[Arc<dyn Vmm>],
    observer: &dyn Observer,
) -> Result<Manifest> {
    let manifest =
        Manifest { starts_after_restore: false, readiness_request: None, ..manifest.clone() };
    let booted = boot::on_first_that_works(vmms, &manifest, &mut draft.seals, None, observer)?;
    let manifest = booted.manifest().clone();
    let vmm = vmms.iter().find(|vmm| *vmm.platform() == manifest.platform);
    let mut tries = Tries {
        vmm: &**vmm.expect("one of them has booted"),
        booted: Some(booted),
        warm_up: if manifest.config.no_warm_up { &[] } else { samples },
        files_in_use: Vec::new(),
        was_unavailable: false,
        draft,
        manifest,
        samples,
        observer,
    };

    let Some(mut objection) = tries.after_start()? else { return Ok(tries.manifest) };
    if !std::mem::take(&mut tries.warm_up).is_empty() {
        match tries.after_start()? {
            Some(remaining) => objection = remaining,
            None => {
                observer.warn(&format!("the snapshot is taken before the samples: {objection}"));
                return Ok(tries.manifest);
            }
        }
    }
    tries.before_start()?;
    observer.warn(&format!(
        "the function starts after each restore, which is slower: {objection}. If that does no \
         harm, deploy with --share-generators"
    ));
    Ok(tries.manifest)
}

/// Why the snapshot must not be taken, if the guest's agent has named programs that it cannot reseed.
/// Users who have accepted that, and functions whose agent is too old to do better, are only warned.
pub fn objection_to(
    findings: &Findings,
    manifest: &Manifest,
    observer: &dyn Observer,
) -> Option<String> {
    if findings.unseeded.is_empty() {
        return None;
    }
    let programs = findings.unseeded.join(", ");
    if shares_generators(manifest) {
        observer.warn(&format!("clones will share the random generators of {programs:.300}"));
        return None;
    }
    Some(format!("clones would share the random generators of {programs:.300}"))
}

/// Sends the samples, or else a rehearsal. Returns whether a server has answered a sample with 503
/// while it was starting.
pub fn warm(guest: &mut Instance, samples: &[Event], observer: &dyn Observer) -> Result<bool> {
    let mut was_unavailable = false;
    let is_trial = guest.manifest().has_volume();
    let config = &guest.manifest().config.clone();
    let ready_by = Instant::now() + init_timeout(config);
    // A server that listens may still be starting, and then answers late or with 503.
    let mut invoke = |sample: Option<&Event>| loop {
        let is_start_up = config.is_server() || sample.is_none();
        let timeout = if is_start_up { init_timeout(config) } else { config.timeout() };
        let request = Request::sample_or_rehearsal(sample);
        match guest.invoke_within(timeout, &request, &mut Timing::default(), observer)? {
            Err(error)
                if config.is_server() && error.is(UNAVAILABLE) && Instant::now() < ready_by =>
            {
                was_unavailable |= sample.is_some();
                std::thread::sleep(READINESS_PAUSE);
            }
            answer => return Result::Ok(answer),
        }
    };
    if samples.is_empty() {
        invoke(None)?.map_err(|error| Error::function("the function failed to start", error))?;
    }
    for (number, sample) in (1..).zip(samples) {
        let count = samples.len();
        observer.step(&match is_trial {
            true => format!("Trying sample {number} of {count}, on a volume that is thrown away"),
            false => format!(
                "Warming up with sample {number} of {count}, whose effects stay in the snapshot"
            ),
        });
        let failed = |error| Error::function(format!("sample event {number} failed"), error);
        invoke(Some(sample))?.map_err(failed)?;
    }
    Ok(was_unavailable)
}

fn shares_generators(manifest: &Manifest) -> bool {
    manifest.config.share_generators || manifest.is_outdated()
}

struct Tries<'a> {
    draft: &'a mut Draft,
    manifest: Manifest,
    vmm: &'a dyn Vmm,
    /// The guest with which the VMM was chosen, until it is used.
    booted: Option<Instance>,
    samples: &'a [Event],
    /// The samples that run before the snapshot.
    warm_up: &'a [Event],
    files_in_use: Vec<String>,
    /// The server has answered its first sample with 503 while it was starting.
    was_unavailable: bool,
    observer: &'a dyn Observer,
}

impl Tries<'_> {
    /// Returns why clones of the snapshot would share random values, if they would.
    fn after_start(&mut self) -> Result<Option<String>> {
        if let Some(objection) = self.start_and_snapshot()? {
            return Ok(Some(objection));
        }
        if shares_generators(&self.manifest) || self.samples.is_empty() {
            return Ok(None);
        }
        self.observer.step("Checking that clones differ");
        let mut repeated = self.repeated_values()?;
        if repeated.is_empty() {
            return Ok(None);
        }
        // What another boot repeats too, such as the hash of a counter, is not random at all.
        if let Some(objection) = self.start_and_snapshot()? {
            return Ok(Some(objection));
        }
        let mut clone = self.restore()?;
        repeated.drop_those_in(&self.run_samples(&mut clone));
        let objection = "clones would repeat random values that the function has drawn ahead";
        Ok((!repeated.is_empty()).then(|| objection.into()))
    }

    fn before_start(&mut self) -> Result<()> {
        let mut guest = self.boot()?;
        guest.preload(std::mem::take(&mut self.files_in_use))?;
        guest.prepare_snapshot(self.observer)?;
        guest.snapshot(&self.draft.create_snapshot_files()?)?;
        self.manifest.starts_after_restore = true;
        // Each clone will ask it, so it must change nothing.
        let is_harmless = |sample: &&Event| {
            sample.bytes().len() <= MAX_READINESS_REQUEST_BYTES
                && request_of(sample).is_ok_and(|request| request.starts_with(b"GET "))
        };
        let sample = self.samples.first().filter(|_| self.was_unavailable).filter(is_harmless);
        self.manifest.readiness_request =
            sample.map(|sample| String::from_utf8_lossy(sample.bytes()).into_owned());
        Ok(())
    }

    fn boot(&mut self) -> Result<Instance> {
        if let Some(guest) = self.booted.take() {
            return Ok(guest);
        }
        self.observer.step("Booting again");
        boot_kernel(self.vmm, &self.manifest, &mut self.draft.seals, None, CONNECT_TIMEOUT)
    }

    /// Takes no snapshot if it returns an objection.
    fn start_and_snapshot(&mut self) -> Result<Option<String>> {
        let mut guest = self.boot()?;
        self.observer.step("Starting the function");
        match guest.start_runtime(true, self.observer)? {
            true => self.was_unavailable |= warm(&mut guest, self.warm_up, self.observer)?,
            // The runtime has asked for its snapshot already.
            false => self.warm_up = &[],
        }
        let findings = guest.prepare_snapshot(self.observer)?;
        let objection = objection_to(&findings, &self.manifest, self.observer);
        if self.files_in_use.is_empty() {
            self.files_in_use = findings.files_in_use;
        }
        if objection.is_none() {
            guest.snapshot(&self.draft.create_snapshot_files()?)?;
        }
        Ok(objection)
    }

    /// What changes from call to call, and is the same from clone to clone. Since the second clone
    /// runs last, no time of day is among it.
    fn repeated_values(&mut self) -> Result<Pieces> {
        let mut first = self.restore()?;
        let mut values = self.run_samples(&mut first);
        if !values.is_empty() && first.is_usable() {
            values.drop_those_in(&self.run_samples(&mut first));
        }
        drop(first);
        if !values.is_empty() {
            let mut second = self.restore()?;
            values.keep_those_in(&self.run_samples(&mut second));
        }
        Ok(values)
    }

    /// A plain clone. There is no profile yet, and the snapshot is still in the page cache.
    fn restore(&mut self) -> Result<Instance> {
        let files = self.draft.open_snapshot_files()?;
        let drives = self.manifest.open_drives(&mut self.draft.seals)?;
        let spawn = || self.vmm.spawn(&self.manifest.machine(drives), &files);
        Instance::restored(thaw(|| Ok(Recipe::default()), spawn)?, self.manifest.clone().into())
    }

    /// The values in what `clone` answers and prints. A failure is left to the recording to report.
    fn run_samples(&self, clone: &mut Instance) -> Pieces {
        let output = Output::default();
        // Pages come one fault at a time, which the function's timeout does not allow for.
        let timeout = self.manifest.config.timeout() + init_timeout(&self.manifest.config);
        for sample in self.samples {
            let request = Request::new(sample.clone());
            let answer = clone.invoke_within(timeout, &request, &mut Timing::default(), &output);
            if let Ok(Ok(result)) = answer {
                output.log(&[b"\n", &result[..], b"\n"].concat());
            }
            if !clone.is_usable() {
                break;
            }
        }
        Pieces::of(&lock(&output.0))
    }
}

#[derive(Default)]
struct Output(Mutex<Vec<u8>>);

impl Observer for Output {
    fn log(&self, text: &[u8]) {
        lock(&self.0).extend(text);
    }
}
