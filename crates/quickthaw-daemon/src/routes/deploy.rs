//! Deploys from an uploaded archive.

use std::collections::BTreeMap;
use std::io::Write;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Bytes, HttpBody};
use axum::extract::multipart::{Field, MultipartError};
use axum::extract::{FromRequest, Multipart, Request, State};
use axum::http::StatusCode;
use quickthaw_functions::input::Event;
use quickthaw_functions::manifest::MAX_SAMPLES;
use quickthaw_functions::vmms::VmmChoice;
use quickthaw_functions::{Config, Deployment, MAX_PAYLOAD_BYTES, Name, Network};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::block_in_place;

use super::functions::{Inspection, inspection};
use super::{Named, Segment, Shared, parse_event, parse_object};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::{Capture, tail};

pub const MAX_UPLOAD_BYTES: usize = 10 << 30;
const MAX_RUNNING: usize = 2;
const MAX_ADMITTED: usize = 16;

/// Limits the heavy work: deploys, snapshots and recordings.
#[derive(Debug)]
pub struct Builds {
    admitted: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

impl Default for Builds {
    fn default() -> Self {
        let [admitted, running] = [MAX_ADMITTED, MAX_RUNNING].map(Semaphore::new).map(Arc::new);
        Self { admitted, running }
    }
}

/// A place in the line for a build.
#[derive(Debug)]
pub struct Build(OwnedSemaphorePermit);

impl Builds {
    pub fn admit(&self) -> Outcome<Build> {
        let full = |_| Failure::throttled(format!("{MAX_ADMITTED} builds are under way already"));
        self.admitted.clone().try_acquire_owned().map(Build).map_err(full)
    }
}

impl Build {
    /// Waits for its turn, runs `work`, and describes the function as it then is.
    pub async fn run(
        self,
        daemon: &Arc<Daemon>,
        name: Name,
        work: impl FnOnce(&Daemon, &Capture) -> Outcome<u64> + Send + 'static,
    ) -> Outcome<Json<Inspection>> {
        let turn =
            daemon.builds.running.clone().acquire_owned().await.map_err(Failure::internal)?;
        let built = daemon.blocking(move |daemon| {
            let (_held, capture) = ((self.0, turn), Capture::new(name.clone()));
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
}

/// Adds the function's last lines, in front of any hint.
fn with_output(mut failure: Failure, log: &str) -> Failure {
    let lines: String = tail(log, 4096).lines().flat_map(|line| ["\n  | ", line]).collect();
    let end = failure.message.find("\nhint: ").unwrap_or(failure.message.len());
    failure.message.insert_str(end, &lines);
    failure
}

/// The `options` part. Its field names are public, unlike those of the stored [`Config`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    #[serde(skip_serializing_if = "Option::is_none")]
    handler: Option<String>,
    memory_mib: u32,
    vcpus: u32,
    timeout_seconds: u32,
    environment: BTreeMap<String, String>,
    packages: Vec<String>,
    network: Option<Network>,
    fresh: bool,
    concurrency: Option<NonZeroU32>,
    vmm: VmmChoice,
}

/// Moves the fields that [`Options`] and [`Config`] share from one to the other.
macro_rules! convert {
    ($from:ident => $to:ident { $($rest:tt)* }) => {
        $to {
            handler: $from.handler,
            memory_mib: $from.memory_mib,
            vcpus: $from.vcpus,
            timeout_seconds: $from.timeout_seconds,
            environment: $from.environment,
            packages: $from.packages,
            network: $from.network,
            fresh: $from.fresh,
            concurrency: $from.concurrency,
            $($rest)*
        }
    };
}

impl Options {
    pub fn new(config: Config, vmm: VmmChoice) -> Self {
        convert!(config => Self { vmm })
    }

    fn config(self) -> Config {
        convert!(self => Config {})
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new(Config::default(), VmmChoice::default())
    }
}

pub async fn deploy(
    State(daemon): Shared,
    Segment(name): Named,
    request: Request,
) -> Outcome<Json<Inspection>> {
    if request.body().size_hint().lower() > MAX_UPLOAD_BYTES as u64 {
        return Err(Failure::too_large("the upload", MAX_UPLOAD_BYTES));
    }
    let build = daemon.builds.admit()?;
    let form = Multipart::from_request(request, &()).await.map_err(Failure::unreadable)?;
    let (archive, options, samples) = receive(&daemon, form).await?;
    let deployment = Deployment {
        name: name.clone(),
        folder: archive.path().to_owned(),
        vmm: options.vmm,
        config: options.config(),
        samples,
        kernel: None,
        keep: daemon.settings.keep_versions,
    };
    let work = move |daemon: &Daemon, capture: &Capture| {
        let _archive = archive;
        let function = quickthaw_functions::deploy::deploy(&daemon.store, &deployment, capture)?;
        Ok(function.manifest.version)
    };
    build.run(&daemon, name, work).await
}

async fn receive(
    daemon: &Daemon,
    mut form: Multipart,
) -> Outcome<(NamedTempFile, Options, Vec<Event>)> {
    let (mut archive, mut options, mut samples) = (None, Options::default(), Vec::new());
    let patience = daemon.settings.patience();
    while let Some(mut part) = within(patience, form.next_field()).await? {
        match part.name().unwrap_or("") {
            "archive" => {
                let mut file = block_in_place(|| NamedTempFile::new_in(&daemon.uploads))?;
                while let Some(chunk) = within(patience, part.chunk()).await? {
                    block_in_place(|| file.write_all(&chunk))?;
                }
                archive = Some(file);
            }
            "options" => options = parse_object("options", &small(part, patience).await?)?,
            "event" if samples.len() == MAX_SAMPLES => {
                return Err(Failure::invalid(format!("the limit is {MAX_SAMPLES} sample events")));
            }
            "event" => {
                let name = format!("sample event {}", samples.len() + 1);
                samples.push(parse_event(&name, &small(part, patience).await?)?);
            }
            other => {
                let message =
                    format!("the parts are archive, options and event, not `{other:.64}`");
                return Err(Failure::invalid(message));
            }
        }
    }
    Ok((
        archive.ok_or_else(|| Failure::invalid("the part `archive` is missing"))?,
        options,
        samples,
    ))
}

async fn small(mut part: Field<'_>, patience: Duration) -> Outcome<Bytes> {
    let mut bytes = Vec::new();
    while let Some(chunk) = within(patience, part.chunk()).await? {
        if bytes.len() + chunk.len() > MAX_PAYLOAD_BYTES {
            return Err(Failure::too_large(part.name().unwrap_or(""), MAX_PAYLOAD_BYTES));
        }
        bytes.extend(chunk);
    }
    Ok(bytes.into())
}

async fn within<T>(
    patience: Duration,
    next: impl Future<Output = Result<T, MultipartError>>,
) -> Outcome<T> {
    let arrived = tokio::time::timeout(patience, next).await.map_err(|_| Failure::too_slow())?;
    arrived.map_err(|error| match error.status() {
        StatusCode::PAYLOAD_TOO_LARGE => Failure::too_large("the upload", MAX_UPLOAD_BYTES),
        _ => Failure::unreadable(error.body_text()),
    })
}
