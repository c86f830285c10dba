//! Reads a request's body within limits on size and time.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use quickthaw_functions::MAX_PAYLOAD_BYTES;
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;
use tokio::task::block_in_place;
use tokio::time::{Instant, timeout, timeout_at};

use crate::failure::{Failure, Outcome};

/// Lambda's limit: 50 MiB in base64, and the settings.
const MAX_ZIP_REQUEST_BYTES: usize = 70_167_211;
/// A zip may take this many times as long as another body.
const ZIP_TIMEOUTS: u32 = 10;

/// What a route takes for a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Small,
    /// JSON with a zip in it. The route gets it as [`Spooled`].
    Zip,
    /// The route reads it itself, unless a signature has to be checked first.
    Streamed,
}

#[derive(Clone, Debug)]
pub struct Spooled(pub Arc<NamedTempFile>);

pub async fn read(body: Body, client_timeout: Duration) -> Outcome<Bytes> {
    let too_large = || Failure::too_large("the request", MAX_PAYLOAD_BYTES);
    if body.size_hint().lower() > MAX_PAYLOAD_BYTES as u64 {
        return Err(too_large());
    }
    match timeout(client_timeout, Limited::new(body, MAX_PAYLOAD_BYTES).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Failure::unreadable(error)),
        Err(_) => Err(Failure::too_slow()),
    }
}

/// Writes the body to a file in `dir`, and also returns its SHA-256.
pub async fn spool(
    mut body: Body,
    dir: &Path,
    client_timeout: Duration,
) -> Outcome<(Spooled, [u8; 32])> {
    let mut file = block_in_place(|| NamedTempFile::new_in(dir))?;
    let mut digest = Sha256::new();
    let mut size = 0;
    let deadline = Instant::now() + client_timeout * ZIP_TIMEOUTS;
    while size + body.size_hint().lower() <= MAX_ZIP_REQUEST_BYTES as u64 {
        let frame = timeout_at(deadline.min(Instant::now() + client_timeout), body.frame()).await;
        let Some(frame) = frame.map_err(|_| Failure::too_slow())? else {
            return Ok((Spooled(file.into()), digest.finalize().into()));
        };
        let bytes = frame.map_err(Failure::unreadable)?.into_data().unwrap_or_default();
        size += bytes.len() as u64;
        digest.update(&bytes);
        block_in_place(|| file.write_all(&bytes))?;
    }
    Err(Failure::too_large("a request with a zip", MAX_ZIP_REQUEST_BYTES))
}
