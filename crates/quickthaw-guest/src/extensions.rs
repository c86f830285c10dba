//! The AWS Lambda Extensions API (2020-01-01).
//!
//! An external extension is a program in `/opt/extensions`, and registers under its file's name. An
//! internal one lives in the runtime's process. The guest takes its next event, and is snapshotted or
//! frozen, only when all of them have asked for theirs.

use std::time::{Instant, SystemTime};

use quickthaw_protocol::{Invocation, MAX_EXTENSIONS, Runtime, SHUTDOWN_TIME, ToHost};
use serde_json::{Value, json};

use crate::http::{Reply, Request};
use crate::telemetry::Telemetry;

const FORBIDDEN: &str = "403 Forbidden";

#[derive(Default)]
pub struct Extensions {
    pub telemetry: Telemetry,
    all: Vec<Extension>,
    /// What each is told when it registers.
    function: Value,
    is_closed: bool,
    /// The event that they were told of, and may still be working on.
    current: Option<Current>,
}

struct Extension {
    name: String,
    /// `None` until it has registered.
    events: Option<Vec<Value>>,
    waiting: Option<Reply>,
}

struct Current {
    request_id: String,
    began: Instant,
    status: &'static str,
}

impl Extension {
    fn new(name: String) -> Self {
        Self { name, events: None, waiting: None }
    }

    /// Returns whether it had asked for events of this type.
    fn tell(&mut self, event: &Value) -> bool {
        let is_wanted = self.events.iter().flatten().any(|kind| *kind == event["eventType"]);
        let Some(reply) = self.waiting.take_if(|_| is_wanted) else { return false };
        let id = ("Lambda-Extension-Event-Identifier".into(), identifier(now_ms()));
        reply.send("200 OK", &[id], event.to_string().as_bytes());
        true
    }
}

fn now_ms() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis()
}

/// Clients take it for a UUID.
fn identifier(number: u128) -> String {
    format!("00000000-0000-4000-8000-{number:012x}")
}

fn value_of<'a>(pairs: &'a [(String, String)], wanted: &str) -> &'a str {
    pairs.iter().find(|(name, _)| name == wanted).map_or("", |(_, value)| value)
}

impl Extensions {
    pub fn expecting(names: Vec<String>, runtime: &Runtime) -> Self {
        let variable = |name| value_of(&runtime.environment, name);
        let function = json!({
            "functionName": variable("AWS_LAMBDA_FUNCTION_NAME"),
            "functionVersion": variable("AWS_LAMBDA_FUNCTION_VERSION"),
            "handler": variable("_HANDLER"),
            "accountId": "000000000000",
        });
        Self {
            telemetry: Telemetry::new(variable("AWS_LAMBDA_FUNCTION_MEMORY_SIZE")),
            all: names.into_iter().map(Extension::new).collect(),
            function,
            ..Self::default()
        }
    }

    pub fn have_registered(&self) -> bool {
        self.all.iter().all(|extension| extension.events.is_some())
    }

    pub fn are_waiting(&self) -> bool {
        self.all.iter().all(|extension| extension.waiting.is_some())
    }

    pub fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    pub fn close_registration(&mut self) {
        self.is_closed = true;
        self.telemetry.close_subscriptions();
    }

    /// Tells them of an event that the runtime is about to get.
    pub fn announce(&mut self, Invocation { request_id, headers, .. }: &Invocation) {
        if self.all.is_empty() {
            return;
        }
        let tracing = json!({
            "type": "X-Amzn-Trace-Id",
            "value": value_of(headers, "Lambda-Runtime-Trace-Id"),
        });
        let event = json!({
            "eventType": "INVOKE",
            "deadlineMs": value_of(headers, "Lambda-Runtime-Deadline-Ms").parse::<u64>().ok(),
            "requestId": request_id,
            "invokedFunctionArn": value_of(headers, "Lambda-Runtime-Invoked-Function-Arn"),
            "tracing": tracing,
        });
        self.all.iter_mut().for_each(|extension| _ = extension.tell(&event));
        self.telemetry.add_start(request_id, &self.function["functionVersion"]);
        let request_id = request_id.clone();
        self.current = Some(Current { request_id, began: Instant::now(), status: "success" });
    }

    /// Many extensions wait for this before they ask for their next event.
    pub fn runtime_is_done(&mut self, answer: &ToHost) {
        if let Some(Current { request_id, began, status }) = &mut self.current {
            *status = if matches!(answer, ToHost::Response(_)) { "success" } else { "error" };
            self.telemetry.send_runtime_done(request_id, status, began.elapsed());
        }
    }

    /// Ends the current event, once all are waiting. Returns whether there was one.
    pub fn settle(&mut self) -> bool {
        let Some(Current { request_id, began, status }) = self.current.take() else { return false };
        self.telemetry.send_report(&request_id, status, began.elapsed());
        true
    }

    /// Returns the names of those that were told.
    pub fn shut_down(&mut self) -> Vec<String> {
        let event = json!({
            "eventType": "SHUTDOWN",
            "shutdownReason": "spindown",
            "deadlineMs": now_ms() + SHUTDOWN_TIME.as_millis(),
        });
        let told = self.all.iter_mut().filter_map(|it| it.tell(&event).then(|| it.name.clone()));
        told.collect()
    }

    /// Returns the failure that an extension has reported.
    pub fn handle(&mut self, request: Request) -> Option<ToHost> {
        let Request { method, path, body, extension: caller, reply, .. } = request;
        let body: Value = serde_json::from_slice(&body.unwrap_or_default()).unwrap_or_default();
        let index = (0..).zip(&self.all).position(|(index, _)| identifier(index) == caller);
        let route = path.split('?').next().unwrap_or("").trim_end_matches('/');
        match (method.as_str(), route, index) {
            ("POST", "/2020-01-01/extension/register", _) => self.register(caller, &body, reply),
            ("GET", "/2020-01-01/extension/event/next", Some(index)) => {
                self.all[index].waiting = Some(reply);
            }
            (
                "POST",
                "/2020-01-01/extension/init/error" | "/2020-01-01/extension/exit/error",
                Some(index),
            ) => {
                reply.accept();
                let cause = body["errorMessage"].as_str().unwrap_or("it gave no message");
                return Some(ToHost::Crashed {
                    error_type: body["errorType"].as_str().unwrap_or("Extension.Crash").into(),
                    message: format!("the extension {} failed: {cause}", self.all[index].name),
                });
            }
            ("PUT", "/2022-07-01/telemetry" | "/2020-08-15/logs", Some(_)) => {
                match self.telemetry.subscribe(&body) {
                    Some(()) => _ = reply.send("200 OK", &[], br#""OK""#),
                    None => reply.refuse("400 Bad Request", "ValidationError"),
                }
            }
            (_, route, None) if route.contains("/extension/") => {
                reply.refuse(FORBIDDEN, "Extension.InvalidExtensionIdentifier");
            }
            _ => reply.refuse("404 Not Found", "UnknownOperation"),
        }
        None
    }

    fn register(&mut self, name: String, body: &Value, reply: Reply) {
        let events = body["events"].as_array().cloned().unwrap_or_default();
        let known = self.all.iter().position(|extension| extension.name == name);
        let refusal = match known {
            _ if name.is_empty() => "Extension.InvalidExtensionName",
            _ if events.iter().any(|kind| kind != "INVOKE" && kind != "SHUTDOWN") => {
                "Extension.InvalidEventType"
            }
            _ if self.is_closed => "Extension.RegistrationClosed",
            Some(index) if self.all[index].events.is_some() => "Extension.InvalidExtensionState",
            None if self.all.len() == MAX_EXTENSIONS => "Extension.TooManyExtensions",
            _ => {
                let index = known.unwrap_or(self.all.len());
                self.all.extend(known.is_none().then(|| Extension::new(name)));
                self.all[index].events = Some(events);
                let id = ("Lambda-Extension-Identifier".into(), identifier(index as u128));
                reply.send("200 OK", &[id], self.function.to_string().as_bytes());
                return;
            }
        };
        reply.refuse(FORBIDDEN, refusal);
    }
}
