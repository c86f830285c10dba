//! Lets only those through who know the secret, and reads their requests within limits.

pub mod secret;
mod sigv4;

use std::path::Path;
use std::time::{Duration, SystemTime};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use quickthaw_functions::MAX_PAYLOAD_BYTES;
use quickthaw_sys::Hint;
use tokio::sync::Semaphore;

use self::secret::Secret;
use self::sigv4::Claim;
use crate::failure::{Failure, Outcome};

/// A signature covers the body, so strangers can have one read. This many large ones at a time.
const UNVERIFIED_BODIES: usize = 16;
const SMALL_BODY_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub struct Access {
    secret: Secret,
    unverified: Semaphore,
}

impl Access {
    pub fn new(home: &Path) -> crate::error::Result<Self> {
        Ok(Self { secret: Secret::ensure(home)?, unverified: Semaphore::new(UNVERIFIED_BODIES) })
    }

    /// Returns the body in memory, unless it is a deploy's that needs no signature checked.
    pub async fn admit(&self, head: &Parts, body: Body, client_timeout: Duration) -> Outcome<Body> {
        let authorization = head.headers.get(header::AUTHORIZATION);
        let authorization = authorization.and_then(|value| value.to_str().ok()).unwrap_or("");
        let (scheme, credentials) = authorization.split_once(' ').unwrap_or_default();
        if scheme == sigv4::SCHEME {
            let claim = Claim::parse(head, credentials, SystemTime::now())?;
            let _place = match body.size_hint().upper() {
                Some(..=SMALL_BODY_BYTES) => None,
                _ => {
                    let place =
                        tokio::time::timeout(client_timeout, self.unverified.acquire()).await;
                    Some(place.map_err(|_| Failure::throttled("too many large requests at once"))?)
                }
            };
            let bytes = read(body, client_timeout).await?;
            claim.verify(&self.secret, &bytes)?;
            return Ok(bytes.into());
        }
        let is_known = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => self.secret.is(credentials.trim().as_bytes()),
            // A browser sends this by itself, also for other sites' forms, so it may only read.
            "basic" if head.method == Method::GET => {
                let pair = BASE64_STANDARD.decode(credentials).unwrap_or_default();
                pair.splitn(2, |&byte| byte == b':').nth(1).is_some_and(|word| self.secret.is(word))
            }
            _ => false,
        };
        if !is_known {
            let message = "the secret is missing or wrong";
            let hint = "it is the daemon's QUICKTHAW_TOKEN, or the file `token` in its home";
            return Err(Failure::new(
                StatusCode::UNAUTHORIZED,
                "UnrecognizedClientException",
                message,
            )
            .with_hint(Some(Hint::new(hint))));
        }
        if head.method == Method::PUT {
            Ok(body)
        } else {
            Ok(read(body, client_timeout).await?.into())
        }
    }
}

async fn read(body: Body, client_timeout: Duration) -> Outcome<Bytes> {
    let too_large = || Failure::too_large("the request", MAX_PAYLOAD_BYTES);
    if body.size_hint().lower() > MAX_PAYLOAD_BYTES as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(client_timeout, Limited::new(body, MAX_PAYLOAD_BYTES).collect())
        .await
    {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Failure::unreadable(error)),
        Err(_) => Err(Failure::too_slow()),
    }
}
