//! The AWS Lambda Runtime API (2018-06-01), with the SnapStart calls.
//!
//! A runtime can meet a snapshot in three ways:
//! - It calls `restore/next` after its start-up, as on Lambda, and is snapshotted there.
//! - It knows nothing of snapshots, and is snapshotted while it waits for an event.
//! - It sends `Quickthaw-Snapshot: on-request` when it asks for an event. It then serves the
//!   warm-up events, is answered `Quickthaw-Snapshot: now`, and calls `restore/next`. Or it posts
//!   to `snapshot/error`, and goes on without a snapshot.

use quickthaw_protocol::{Invocation, MAX_PAYLOAD_BYTES, ToHost};

use crate::http::{Reply, Request};

/// What the agent has to do next.
pub enum Outcome {
    Nothing,
    Tell(ToHost),
    SnapshotNow,
}

#[derive(Default)]
enum Waiting {
    #[default]
    No,
    ForEvent {
        reply: Reply,
        snapshots_on_request: bool,
    },
    ForRestore(Reply),
}

#[derive(Default)]
pub struct RuntimeApi {
    waiting: Waiting,
    announced: bool,
    snapshot_wanted: bool,
    queued: Option<Invocation>,
    /// The request that the runtime is working on.
    running: Option<String>,
    accepted: Vec<Reply>,
}

impl RuntimeApi {
    pub fn queue(&mut self, invocation: Invocation) {
        self.queued = Some(invocation);
    }

    pub fn ask_for_snapshot(&mut self) {
        self.snapshot_wanted = true;
    }

    /// Says whether an event has died with the runtime. If not, the host may give it to another guest.
    pub fn crashed(&mut self, crash: ToHost) -> Outcome {
        self.waiting = Waiting::No;
        Outcome::Tell(match crash {
            ToHost::Crashed { error_type, message } if self.announced && self.running.is_none() => {
                ToHost::CrashedIdle { error_type, message }
            }
            crash => crash,
        })
    }

    pub fn restored(&mut self) {
        match std::mem::take(&mut self.waiting) {
            Waiting::ForRestore(reply) => reply.send("200 OK", &[], b""),
            other => self.waiting = other,
        }
    }

    /// Gives a waiting runtime what the host has asked for.
    pub fn advance(&mut self) -> Outcome {
        for reply in self.accepted.drain(..) {
            reply.send("202 Accepted", &[], br#"{"status":"OK"}"#);
        }
        match std::mem::take(&mut self.waiting) {
            Waiting::No => {}
            Waiting::ForEvent { reply, snapshots_on_request: true } if self.snapshot_wanted => {
                reply.send("200 OK", &[("Quickthaw-Snapshot".into(), "now".into())], b"");
            }
            waiting if self.snapshot_wanted => {
                (self.waiting, self.snapshot_wanted) = (waiting, false);
                return Outcome::SnapshotNow;
            }
            Waiting::ForEvent { reply, snapshots_on_request } => match self.queued.take() {
                Some(Invocation { request_id, mut headers, event }) => {
                    headers.push(("Lambda-Runtime-Aws-Request-Id".into(), request_id.clone()));
                    reply.send("200 OK", &headers, &event);
                    self.running = Some(request_id);
                }
                None => self.waiting = Waiting::ForEvent { reply, snapshots_on_request },
            },
            waiting @ Waiting::ForRestore(_) => self.waiting = waiting,
        }
        Outcome::Nothing
    }

    pub fn handle(&mut self, request: Request) -> Outcome {
        let Request { method, path, body, snapshots_on_request, reply } = request;
        let Some(document) = body else {
            refuse(reply, "413 Payload Too Large", "RequestEntityTooLarge");
            return Outcome::Tell(ToHost::Crashed {
                error_type: "Function.ResponseSizeTooLarge".into(),
                message: format!("the result is over the limit of {MAX_PAYLOAD_BYTES} bytes"),
            });
        };
        let route: Vec<_> =
            path.strip_prefix("/2018-06-01/runtime/").unwrap_or("").split('/').collect();
        let message = match (method.as_str(), &route[..]) {
            ("GET", ["invocation", "next"]) => {
                return self.wait(Waiting::ForEvent { reply, snapshots_on_request });
            }
            ("GET", ["restore", "next"]) => return self.wait(Waiting::ForRestore(reply)),
            ("POST", ["init" | "restore", "error"]) => ToHost::Failed { fatal: true, document },
            ("POST", ["snapshot", "error"]) if self.snapshot_wanted => {
                self.snapshot_wanted = false;
                ToHost::Failed { fatal: false, document }
            }
            ("POST", ["invocation", id, kind @ ("response" | "error")]) => {
                if self.running.take_if(|running| running == id).is_none() {
                    return refuse(reply, "400 Bad Request", "InvalidRequestID");
                }
                match *kind {
                    "response" => ToHost::Response(document),
                    _ => ToHost::Failed { fatal: false, document },
                }
            }
            _ => return refuse(reply, "404 Not Found", "UnknownOperation"),
        };
        // The host hears first: the runtime would otherwise take the CPU to ask for more work.
        self.accepted.push(reply);
        Outcome::Tell(message)
    }

    fn wait(&mut self, waiting: Waiting) -> Outcome {
        let takes_events = matches!(waiting, Waiting::ForEvent { .. });
        self.waiting = waiting;
        match std::mem::replace(&mut self.announced, true) {
            false => Outcome::Tell(ToHost::Ready { takes_events }),
            true => Outcome::Nothing,
        }
    }
}

fn refuse(reply: Reply, status: &str, error_type: &str) -> Outcome {
    let document = format!(r#"{{"errorType":"{error_type}","errorMessage":"{status}"}}"#);
    reply.send(status, &[], document.as_bytes());
    Outcome::Nothing
}
