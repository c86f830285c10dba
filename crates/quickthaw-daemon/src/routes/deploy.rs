//! Deploys from an uploaded archive.

use std::io::Write;
use std::time::Duration;

use axum::Json;
use axum::body::{Bytes, HttpBody};
use axum::extract::multipart::{Field, MultipartError};
use axum::extract::{FromRequest, Multipart, Request, State};
use axum::http::StatusCode;
use quickthaw_functions::deploy::Deployment;
use quickthaw_functions::{Event, MAX_PAYLOAD_BYTES};
use quickthaw_image::MAX_LAYERS;
use quickthaw_store::manifest::MAX_SAMPLES;
use tempfile::NamedTempFile;
use tokio::task::block_in_place;

use super::inspection::{Inspection, build};
use super::{Named, Segment, Shared, parse_event, parse_object};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::telemetry::Capture;

pub const MAX_UPLOAD_BYTES: usize = 10 << 30;

pub async fn deploy(
    State(daemon): Shared,
    Segment(name): Named,
    request: Request,
) -> Outcome<Json<Inspection>> {
    if request.body().size_hint().lower() > MAX_UPLOAD_BYTES as u64 {
        return Err(Failure::too_large("the upload", MAX_UPLOAD_BYTES));
    }
    let place = daemon.builds.admit()?;
    let form = Multipart::from_request(request, &()).await.map_err(Failure::unreadable)?;
    let Upload { archive, layers, options, samples } = receive(&daemon, form).await?;
    let deployment = Deployment {
        name: name.clone(),
        source: archive.path().to_owned(),
        layers: layers.iter().map(|layer| layer.path().to_owned()).collect(),
        vmm: options.vmm,
        config: options.config,
        samples,
        kernel: None,
        keep: daemon.settings.keep_versions,
    };
    let work = move |daemon: &Daemon, capture: &Capture| {
        let _files = (archive, layers);
        Ok(quickthaw_functions::deploy::deploy(&*daemon.registry, &deployment, capture)?.number())
    };
    build(&daemon, place, name, work).await
}

struct Upload {
    archive: NamedTempFile,
    layers: Vec<NamedTempFile>,
    options: Options,
    samples: Vec<Event>,
}

async fn receive(daemon: &Daemon, mut form: Multipart) -> Outcome<Upload> {
    let mut archive = None;
    let mut layers = Vec::new();
    let mut options = Options::default();
    let mut samples = Vec::new();
    let client_timeout = daemon.settings.client_timeout();
    while let Some(part) = within(client_timeout, form.next_field()).await? {
        match part.name().unwrap_or("") {
            "archive" => archive = Some(large(daemon, part).await?),
            "layer" if layers.len() == MAX_LAYERS => {
                return Err(Failure::invalid(format!("the limit is {MAX_LAYERS} layers")));
            }
            "layer" => layers.push(large(daemon, part).await?),
            "options" => {
                options = parse_object("options", &small(part, client_timeout).await?)?;
                if let Some(field) = options.unknown_field() {
                    return Err(Failure::unreadable(format!(
                        "options: unknown field `{field:.64}`"
                    )));
                }
            }
            "event" if samples.len() == MAX_SAMPLES => {
                return Err(Failure::invalid(format!("the limit is {MAX_SAMPLES} sample events")));
            }
            "event" => {
                let name = format!("sample event {}", samples.len() + 1);
                samples.push(parse_event(&name, &small(part, client_timeout).await?)?);
            }
            other => {
                let message =
                    format!("the parts are archive, layer, options and event, not `{other:.64}`");
                return Err(Failure::invalid(message));
            }
        }
    }
    let archive = archive.ok_or_else(|| Failure::invalid("the part `archive` is missing"))?;
    Ok(Upload { archive, layers, options, samples })
}

async fn large(daemon: &Daemon, mut part: Field<'_>) -> Outcome<NamedTempFile> {
    let mut file = block_in_place(|| NamedTempFile::new_in(&daemon.uploads))?;
    while let Some(chunk) = within(daemon.settings.client_timeout(), part.chunk()).await? {
        block_in_place(|| file.write_all(&chunk))?;
    }
    Ok(file)
}

async fn small(mut part: Field<'_>, client_timeout: Duration) -> Outcome<Bytes> {
    let mut bytes = Vec::new();
    while let Some(chunk) = within(client_timeout, part.chunk()).await? {
        if bytes.len() + chunk.len() > MAX_PAYLOAD_BYTES {
            return Err(Failure::too_large(part.name().unwrap_or(""), MAX_PAYLOAD_BYTES));
        }
        bytes.extend(chunk);
    }
    Ok(bytes.into())
}

async fn within<T>(
    client_timeout: Duration,
    next: impl Future<Output = Result<T, MultipartError>>,
) -> Outcome<T> {
    let arrived =
        tokio::time::timeout(client_timeout, next).await.map_err(|_| Failure::too_slow())?;
    arrived.map_err(|error| match error.status() {
        StatusCode::PAYLOAD_TOO_LARGE => Failure::too_large("the upload", MAX_UPLOAD_BYTES),
        _ => Failure::unreadable(error.body_text()),
    })
}
