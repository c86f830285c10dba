//! Lets only those through who know the secret.

pub mod intake;
pub mod secret;
pub mod sigv4;

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use axum::body::{Body, HttpBody};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_sys::Hint;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::intake::{Intake, Spooled};
use self::secret::Secret;
use self::sigv4::Claim;
use crate::failure::{Failure, Outcome};

/// A signature covers the body, so anyone can have one read. This many large ones at a time.
const UNVERIFIED_BODIES: usize = 16;
pub const SMALL_BODY_BYTES: u64 = 64 << 10;

/// Browsers set it to what a request is for, and pages cannot change it. They send it only over
/// TLS and to loopback.
pub const FETCH_DESTINATION: &str = "sec-fetch-dest";

#[derive(Debug)]
pub struct Access {
    secret: Secret,
    unverified: Semaphore,
    uploads: PathBuf,
    client_timeout: Duration,
}

/// How a request shows that it knows the secret. [`Access::admit`] leaves it in the extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    /// Not yet checked.
    Signature,
    Bearer,
    /// Basic authentication, which a browser repeats by itself.
    Login,
}

fn split(authorization: &HeaderValue) -> (&str, &str) {
    authorization.to_str().unwrap_or("").split_once(' ').unwrap_or_default()
}

pub fn unauthorized() -> Failure {
    let message = "the secret is missing or wrong";
    let hint = "it is the daemon's QUICKTHAW_TOKEN, or the file `token` in its home";
    Failure::new(StatusCode::UNAUTHORIZED, "UnrecognizedClientException", message)
        .with_hint(Some(Hint::new(hint)))
}

impl Access {
    pub fn new(
        home: &Path,
        uploads: &Path,
        client_timeout: Duration,
    ) -> crate::error::Result<Self> {
        Ok(Self {
            secret: Secret::ensure(home)?,
            unverified: Semaphore::new(UNVERIFIED_BODIES),
            uploads: uploads.to_owned(),
            client_timeout,
        })
    }

    /// `None` if it is wrong, or meant for someone else.
    pub fn credential(&self, authorization: &HeaderValue) -> Option<Credential> {
        let (scheme, credentials) = split(authorization);
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => self.secret.is(credentials.trim().as_bytes()).then_some(Credential::Bearer),
            "basic" => {
                let pair = BASE64_STANDARD.decode(credentials.trim()).ok()?;
                let password = pair.splitn(2, |&byte| byte == b':').nth(1)?;
                self.secret.is(password).then_some(Credential::Login)
            }
            _ => (scheme == sigv4::SCHEME && sigv4::is_ours(credentials))
                .then_some(Credential::Signature),
        }
    }

    /// Removes the headers that hold the secret, or a signature that could be replayed.
    pub fn remove_credentials(&self, headers: &mut HeaderMap) {
        let all = headers.get_all(header::AUTHORIZATION).iter();
        let others: Vec<_> =
            all.filter(|value| self.credential(value).is_none()).cloned().collect();
        headers.remove(header::AUTHORIZATION);
        headers.extend(others.into_iter().map(|value| (header::AUTHORIZATION, value)));
    }

    /// Checks the secret, and reads the body as `intake` says. A zip is left in the extensions.
    pub async fn admit(&self, head: &mut Parts, body: Body, intake: Intake) -> Outcome<Body> {
        let authorization = head.headers.get(header::AUTHORIZATION).ok_or_else(unauthorized)?;
        let (credential, (body, spooled)) = match split(authorization) {
            (sigv4::SCHEME, credentials) => {
                let claim = Claim::parse(head, credentials, SystemTime::now())?;
                (Credential::Signature, self.read_signed(&claim, body, intake).await?)
            }
            _ => {
                let credential = self.credential(authorization).ok_or_else(unauthorized)?;
                if credential == Credential::Login {
                    check_login(head)?;
                }
                (credential, self.read_unsigned(body, intake).await?)
            }
        };
        head.extensions.insert(credential);
        if let Some(spooled) = spooled {
            head.extensions.insert(spooled);
        }
        Ok(body)
    }

    async fn read_unsigned(&self, body: Body, intake: Intake) -> Outcome<(Body, Option<Spooled>)> {
        match intake {
            Intake::Small => Ok((intake::read(body, self.client_timeout).await?.into(), None)),
            Intake::Zip => {
                let (spooled, _) = intake::spool(body, &self.uploads, self.client_timeout).await?;
                Ok((Body::empty(), Some(spooled)))
            }
            Intake::Streamed => Ok((body, None)),
        }
    }

    async fn read_signed(
        &self,
        claim: &Claim<'_>,
        body: Body,
        intake: Intake,
    ) -> Outcome<(Body, Option<Spooled>)> {
        let _place = match body.size_hint().upper() {
            Some(..=SMALL_BODY_BYTES) => None,
            _ => {
                let place = timeout(self.client_timeout, self.unverified.acquire()).await;
                Some(place.map_err(|_| Failure::throttled("too many large requests at once"))?)
            }
        };
        if intake == Intake::Zip {
            let (spooled, digest) = intake::spool(body, &self.uploads, self.client_timeout).await?;
            claim.verify(&self.secret, &digest)?;
            return Ok((Body::empty(), Some(spooled)));
        }
        let bytes = intake::read(body, self.client_timeout).await?;
        claim.verify(&self.secret, &Sha256::digest(&bytes))?;
        Ok((bytes.into(), None))
    }
}

/// A browser also sends its login for other sites' forms and for functions' scripts. So a login
/// only reads, and only what the browser shows as a page of its own.
fn check_login(head: &Parts) -> Outcome<()> {
    if head.method != Method::GET {
        return Err(unauthorized());
    }
    if head.headers.get(FETCH_DESTINATION).is_some_and(|purpose| purpose != "document") {
        let message = "a browser's login is good for opening a page, and not for a page's requests";
        return Err(Failure::new(StatusCode::FORBIDDEN, "AccessDeniedException", message));
    }
    Ok(())
}
