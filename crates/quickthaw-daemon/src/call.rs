//! One invocation on its way through the daemon.

use std::sync::Arc;
use std::time::Instant;

use quickthaw_functions::pool::Served;
use quickthaw_functions::{Phase, Request};
use quickthaw_store::Version;
use serde::{Deserialize, Serialize};

#[derive(Debug)]
pub struct Call {
    pub version: Arc<Version>,
    pub request: Request,
    pub received: Instant,
    pub parent: Option<Parent>,
}

#[derive(Debug)]
pub struct Completed {
    pub served: Served,
    pub log: String,
}

/// One invocation that reached a guest.
#[derive(Debug)]
pub struct Record<'a> {
    pub call: &'a Call,
    pub served: &'a Served,
    pub whole: Phase,
    pub log: &'a str,
}

/// The caller's span, from a W3C `traceparent` header.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parent {
    pub trace: String,
    pub span: String,
    pub sampled: bool,
}

impl Parent {
    pub fn parse(header: &str) -> Option<Self> {
        let ["00", trace, span, flags] = header.split('-').collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_id = |id: &str, digits| {
            id.len() == digits
                && id.bytes().all(|byte| byte.is_ascii_hexdigit())
                && id.bytes().any(|byte| byte != b'0')
        };
        let sampled = u8::from_str_radix(flags, 16).ok()? & 1 == 1;
        (is_id(trace, 32) && is_id(span, 16)).then(|| Self {
            trace: trace.into(),
            span: span.into(),
            sampled,
        })
    }
}
