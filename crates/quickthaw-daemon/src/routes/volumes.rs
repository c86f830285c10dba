//! Managing volumes. Archives wait in a file, so that a slow client never keeps a server paused.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use futures_util::stream;
use http_body_util::BodyExt;
use quickthaw_functions::volume::{self, Import};
use quickthaw_store::{Volume, VolumeSummary};
use quickthaw_sys::Logged;
use serde::Deserialize;
use tokio::task::block_in_place;

use super::{Named, Parameters, Segment, Shared, parse_object};
use crate::failure::{Failure, Outcome};

const MAX_ARCHIVE_BYTES: usize = (quickthaw_image::volume::MAX_MIB as usize + 1024) << 20;

pub async fn list(State(daemon): Shared) -> Outcome<Json<Vec<VolumeSummary>>> {
    let listed = daemon.blocking(|daemon| {
        Ok(daemon.registry.volumes()?.iter().map(Volume::summary).collect::<Result<_, _>>()?)
    });
    listed.await.map(Json)
}

#[derive(Deserialize)]
pub struct Export {
    #[serde(default)]
    files: bool,
}

pub async fn export(
    State(daemon): Shared,
    Segment(name): Named,
    Parameters(Export { files }): Parameters<Export>,
) -> Outcome<impl IntoResponse> {
    let exported = daemon.blocking(move |daemon| {
        let mut archive = tempfile::tempfile_in(&daemon.uploads)?;
        volume::export(&*daemon.registry, &name, files, BufWriter::new(&archive), &Logged)?;
        let length = archive.stream_position()?;
        archive.rewind()?;
        Ok((archive, length))
    });
    let (archive, length) = exported.await?;
    let next_chunk = async |archive: File| {
        let mut chunk = Vec::new();
        let count = block_in_place(|| (&archive).take(1 << 20).read_to_end(&mut chunk))?;
        io::Result::Ok((count > 0).then_some((chunk, archive)))
    };
    let headers = [
        (header::CONTENT_TYPE, "application/x-tar".into()),
        (header::CONTENT_LENGTH, length.to_string()),
    ];
    Ok((headers, Body::from_stream(stream::try_unfold(archive, next_chunk))))
}

pub async fn import(
    State(daemon): Shared,
    Segment(name): Named,
    Parameters(import): Parameters<Import>,
    mut body: Body,
) -> Outcome<StatusCode> {
    let mut archive = block_in_place(|| tempfile::tempfile_in(&daemon.uploads))?;
    let mut size = 0;
    let patience = daemon.settings.client_timeout();
    while let Some(frame) =
        tokio::time::timeout(patience, body.frame()).await.map_err(|_| Failure::too_slow())?
    {
        let bytes = frame.map_err(Failure::unreadable)?.into_data().unwrap_or_default();
        size += bytes.len();
        if size > MAX_ARCHIVE_BYTES {
            return Err(Failure::too_large("the archive", MAX_ARCHIVE_BYTES));
        }
        block_in_place(|| archive.write_all(&bytes))?;
    }
    archive.rewind()?;
    let imported = daemon.blocking(move |daemon| {
        volume::import(&*daemon.registry, &name, archive, &import, &Logged)?;
        tracing::info!(function = name.as_str(), "imported a volume");
        Ok(StatusCode::NO_CONTENT)
    });
    imported.await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Growth {
    size_mib: u32,
}

pub async fn grow(State(daemon): Shared, Segment(name): Named, body: Bytes) -> Outcome<StatusCode> {
    let Growth { size_mib } = parse_object("the body", &body)?;
    let grown = daemon.blocking(move |daemon| {
        daemon
            .logging_output(&name, |log| volume::grow(&*daemon.registry, &name, size_mib, log))?;
        Ok(StatusCode::NO_CONTENT)
    });
    grown.await
}

pub async fn delete(State(daemon): Shared, Segment(name): Named) -> Outcome<StatusCode> {
    let deleted = daemon.blocking(move |daemon| {
        volume::delete(&*daemon.registry, &name, &Logged)?;
        tracing::info!(function = name.as_str(), "deleted a volume");
        Ok(StatusCode::NO_CONTENT)
    });
    deleted.await
}
