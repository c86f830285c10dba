//! OpenTelemetry traces, sent as OTLP over HTTP with JSON. A slow collector loses spans, and never
//! delays a request.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use quickthaw_functions::Phase;
use quickthaw_sys::{OrLog, random_hex, unix_time};
use serde_json::{Value, json};

use crate::call::{Parent, Record};

const MAX_WAITING: usize = 2048;
const MAX_BATCH: usize = 512;
const BATCH_PERIOD: Duration = Duration::from_secs(1);
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

// The numbers of OTLP's `SpanKind` and `StatusCode`.
const INTERNAL: u8 = 1;
const SERVER: u8 = 2;
const ERROR: u8 = 2;

struct Trace {
    parent: Option<Parent>,
    function: String,
    attributes: [(&'static str, String); 3],
    failed: bool,
    whole: Phase,
    phases: Vec<Phase>,
}

enum Message {
    Trace(Box<Trace>),
    /// Dropped when all that came before it has been sent.
    Flush(#[expect(dead_code, reason = "held until it is time to drop it")] mpsc::Sender<()>),
}

#[derive(Debug)]
pub struct Exporter(SyncSender<Message>);

impl Exporter {
    pub fn start(endpoint: &str) -> io::Result<Self> {
        let url = format!("{}/v1/traces", endpoint.trim_end_matches('/'));
        let (sender, messages) = mpsc::sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("traces".into()).spawn(move || run(&url, &messages))?;
        Ok(Self(sender))
    }

    pub fn export(&self, Record { call, served, whole, .. }: &Record<'_>) {
        if call.parent.as_ref().is_some_and(|parent| !parent.sampled) {
            return;
        }
        let trace = Trace {
            parent: call.parent.clone(),
            function: call.version.name().to_string(),
            attributes: [
                ("faas.version", call.version.number().to_string()),
                ("faas.invocation_id", call.request.id.clone()),
                ("quickthaw.start", served.timing.start.name().into()),
            ],
            failed: served.answer.is_err(),
            whole: *whole,
            phases: served.timing.phases.clone(),
        };
        self.0.try_send(Message::Trace(Box::new(trace))).or_log("queue a trace");
    }

    pub fn flush(&self) {
        let (signal, done) = mpsc::channel();
        self.0.try_send(Message::Flush(signal)).or_log("flush the traces");
        _ = done.recv_timeout(SEND_TIMEOUT);
    }
}

fn run(url: &str, messages: &Receiver<Message>) {
    let agent = quickthaw_http::agent(|config| config.timeout_global(Some(SEND_TIMEOUT)));
    while let Ok(first) = messages.recv() {
        let (mut batch, deadline) = (vec![first], Instant::now() + BATCH_PERIOD);
        while batch.len() < MAX_BATCH && !matches!(batch.last(), Some(Message::Flush(_))) {
            match messages.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(message) => batch.push(message),
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => break,
            }
        }
        let spans_of = |message: &Message| match message {
            Message::Trace(trace) => trace.spans(),
            Message::Flush(_) => Vec::new(),
        };
        let spans: Vec<_> = batch.iter().flat_map(spans_of).collect();
        if spans.is_empty() {
            continue;
        }
        let document = json!({ "resourceSpans": [{
            "resource": { "attributes": [attribute("service.name", "quickthaw")] },
            "scopeSpans": [{ "scope": { "name": "quickthaw" }, "spans": spans }],
        }]});
        let cause =
            match agent.post(url).content_type("application/json").send(document.to_string()) {
                Ok(response) if response.status().is_success() => continue,
                Ok(response) => response.status().to_string(),
                Err(error) => error.to_string(),
            };
        tracing::warn!(cause, "cannot send traces");
    }
}

fn attribute(key: &str, value: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": value } })
}

impl Trace {
    fn spans(&self) -> Vec<Value> {
        let (trace, parent) = match &self.parent {
            Some(parent) => (parent.trace.clone(), parent.span.as_str()),
            None => (random_hex::<16>(), ""),
        };
        let began = unix_time().saturating_sub(self.whole.start.elapsed());
        let nanoseconds = |at: Instant| (began + (at - self.whole.start)).as_nanos().to_string();
        let span = |phase: &Phase, id: &str, parent: &str| {
            json!({
                "traceId": trace, "spanId": id, "parentSpanId": parent,
                "name": phase.name, "kind": INTERNAL,
                "startTimeUnixNano": nanoseconds(phase.start),
                "endTimeUnixNano": nanoseconds(phase.end),
            })
        };
        let root_id = random_hex::<8>();
        let mut root = span(&self.whole, &root_id, parent);
        let attributes = self.attributes.iter().map(|(key, value)| attribute(key, value));
        root["attributes"] = attributes.chain([attribute("faas.name", &self.function)]).collect();
        (root["name"], root["kind"]) = (self.function.as_str().into(), SERVER.into());
        if self.failed {
            root["status"] = json!({ "code": ERROR });
        }
        let children = self.phases.iter().map(|phase| span(phase, &random_hex::<8>(), &root_id));
        std::iter::once(root).chain(children).collect()
    }
}
