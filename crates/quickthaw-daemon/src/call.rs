//! One invocation on its way through the daemon.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Instant;

use axum::http::HeaderMap;
use quickthaw_functions::pool::Served;
use quickthaw_functions::{Phase, Request, Timing};
use quickthaw_store::Version;
use serde::{Deserialize, Serialize};

use crate::gate::{Class, Need, Ticket};

pub const REQUEST_ID: &str = "x-amzn-requestid";

/// Lambda's limit.
const MAX_TRACE_ID_BYTES: usize = 256;

#[derive(Debug)]
pub struct Call {
    pub version: Arc<Version>,
    pub request: Request,
    pub received: Instant,
    pub parent: Option<Parent>,
    pub class: Class,
    /// The function's own limit on requests.
    pub limit: Option<NonZeroU32>,
}

/// The version that is to answer a request.
#[derive(Debug)]
pub struct Callee {
    pub version: Arc<Version>,
    pub limit: Option<NonZeroU32>,
}

impl Call {
    pub fn new(
        callee: Callee,
        request: Request,
        received: Instant,
        parent: Option<Parent>,
    ) -> Self {
        let Callee { version, limit } = callee;
        Self { version, request, received, parent, class: Class::Caller, limit }
    }

    pub fn ticket(&self, need: Need) -> Ticket {
        Ticket { function: self.version.name().clone(), class: self.class, limit: self.limit, need }
    }
}

#[derive(Debug)]
pub struct Completed {
    pub served: Served,
    pub log: String,
}

/// Ends the last line of a function's log, so that ours can follow.
pub fn end_line(log: &mut String) {
    if !log.is_empty() && !log.ends_with('\n') {
        log.push('\n');
    }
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

/// The caller's trace header, in X-Ray's format.
pub fn trace_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get("x-amzn-trace-id")?.to_str().ok()?;
    (id.contains("Root=") && id.len() <= MAX_TRACE_ID_BYTES).then(|| id.to_owned())
}

/// The headers that tell a caller how the guest started, and where the time went.
pub fn report(timing: &Timing) -> [(&'static str, String); 2] {
    let phases = timing.phases.iter().map(|it| format!("{};dur={}", it.name, it.milliseconds()));
    let phases = phases.collect::<Vec<_>>().join(", ");
    [("x-quickthaw-start", timing.start.name().into()), ("server-timing", phases)]
}

impl Parent {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let header = headers.get("traceparent")?.to_str().ok()?;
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
