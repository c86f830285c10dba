//! AWS Signature Version 4 in the `Authorization` header, for one access key and any region.

use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use axum::http::request::Parts;
use hmac::{Hmac, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use sha2::{Digest, Sha256};

use super::secret::Secret;
use crate::failure::{Failure, Outcome};

pub const SCHEME: &str = "AWS4-HMAC-SHA256";
const ACCESS_KEY: &str = "quickthaw";

/// A request that was overheard can be replayed for this long.
const MAX_SKEW: Duration = Duration::from_secs(300);

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// What a request says about its signature.
#[derive(Debug)]
pub struct Claim<'a> {
    head: &'a Parts,
    time: &'a str,
    /// `DATE/REGION/SERVICE/aws4_request`.
    scope: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
}

/// Whether `credentials` claim our access key.
pub fn is_ours(credentials: &str) -> bool {
    credentials.contains(&format!("Credential={ACCESS_KEY}/"))
}

fn denied(kind: &'static str, message: &str) -> Failure {
    Failure::new(StatusCode::FORBIDDEN, kind, message)
}

impl<'a> Claim<'a> {
    /// Refuses all that can be refused without the body.
    pub fn parse(head: &'a Parts, credentials: &'a str, now: SystemTime) -> Outcome<Self> {
        let field = |name: &str| {
            credentials
                .split(',')
                .find_map(|part| part.trim().strip_prefix(name)?.strip_prefix('='))
        };
        let parse = || {
            let (key, scope) = field("Credential")?.split_once('/')?;
            let time = head.headers.get("x-amz-date")?.to_str().ok()?;
            let (signed_headers, signature) = (field("SignedHeaders")?, field("Signature")?);
            let is_sound = scope.starts_with(time.get(..8)?)
                && signed_headers.split(';').any(|name| name == "host");
            let claim = Self { head, time, scope, signed_headers, signature };
            Some((key, parse_time(time)?, claim)).filter(|_| is_sound)
        };
        let incomplete = || denied("IncompleteSignatureException", "the signature is malformed");
        let (key, signed_at, claim) = parse().ok_or_else(incomplete)?;
        if key != ACCESS_KEY {
            return Err(denied(
                "UnrecognizedClientException",
                "the access key must be `quickthaw`",
            ));
        }
        if now.duration_since(signed_at).unwrap_or_else(|early| early.duration()) > MAX_SKEW {
            let message = "Signature expired: the clocks are more than 5 minutes apart";
            return Err(denied("InvalidSignatureException", message));
        }
        Ok(claim)
    }

    /// `body` is the SHA-256 of the body.
    pub fn verify(&self, secret: &Secret, body: &[u8]) -> Outcome<()> {
        let request = Sha256::digest(self.canonical_request(body));
        let text = format!("{SCHEME}\n{}\n{}\n{request:x}", self.time, self.scope);
        let sign = |key: &[u8], text: &str| {
            let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes keys of any length");
            mac.chain_update(text)
        };
        let root = format!("AWS4{}", secret.reveal()).into_bytes();
        let derive = |key: Vec<u8>, part| sign(&key, part).finalize().into_bytes().to_vec();
        let key = self.scope.split('/').fold(root, derive);
        let expected = sign(&key, &text);
        if hex::decode(self.signature).is_ok_and(|given| expected.verify_slice(&given).is_ok()) {
            return Ok(());
        }
        Err(denied("InvalidSignatureException", "the signature does not match the secret"))
    }

    pub fn canonical_request(&self, body: &[u8]) -> String {
        let Parts { method, uri, headers, .. } = self.head;
        // Every service but S3 encodes the path a second time.
        let path = percent_encode(uri.path().as_bytes(), RESERVED_IN_PATH);
        let normal = |text: &str| {
            percent_encode(&percent_decode_str(text).collect::<Vec<_>>(), RESERVED).to_string()
        };
        let pairs = uri.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty());
        let mut pairs: Vec<_> = (pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))))
            .map(|(name, value)| [normal(name), normal(value)])
            .collect();
        pairs.sort();
        let query = pairs.iter().map(|pair| pair.join("=")).collect::<Vec<_>>().join("&");
        let line = |name: &str| {
            let values = headers.get_all(name).iter().map(|value| {
                let text = String::from_utf8_lossy(value.as_bytes());
                text.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
            });
            format!("{name}:{}\n", values.collect::<Vec<_>>().join(","))
        };
        let names = self.signed_headers;
        let body = hex::encode(body);
        // A name that is listed twice would let a small request make a huge text.
        let mut distinct: Vec<_> = names.split(';').map(str::to_ascii_lowercase).collect();
        distinct.sort();
        distinct.dedup();
        let lines: String = distinct.iter().map(|name| line(name)).collect();
        format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{body}")
    }
}

/// From `20260131T235959Z`.
fn parse_time(text: &str) -> Option<SystemTime> {
    let [year, month, day_and_hour, minute, rest] =
        [0..4, 4..6, 6..11, 11..13, 13..text.len()].map(|range| text.get(range));
    let spelled = format!("{}-{}-{}:{}:{}", year?, month?, day_and_hour?, minute?, rest?);
    humantime::parse_rfc3339(&spelled).ok()
}
