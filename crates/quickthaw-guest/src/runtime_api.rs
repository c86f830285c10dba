//! The AWS Lambda Runtime API (2018-06-01), with the SnapStart calls.
//!
//! A runtime can meet a snapshot in three ways:
//! - It calls `restore/next` after its start-up, as on Lambda, and is snapshotted there.
//! - It knows nothing of snapshots, and is snapshotted while it waits for an event.
//! - It sends `Quickthaw-Snapshot: on-request` when it asks for an event. It then serves the
//!   warm-up events, is answered `Quickthaw-Snapshot: now`, and calls `restore/next`. Or it posts
//!   to `snapshot/error`, and goes on without a snapshot. Only such a runtime gets rehearsals: events
//!   with the header `Quickthaw-Rehearsal`, which it answers without calling the handler.

use quickthaw_protocol::{Invocation, MAX_PAYLOAD_BYTES, ToHost};

use crate::extensions::Extensions;
use crate::http::{Delivery, Reply, Request};

const PREFIX: &str = "/2018-06-01/runtime/";

/// What the agent has to do next.
pub enum Outcome {
    Nothing,
    Tell(ToHost),
    /// The result or the error of the running event.
    Answer(ToHost),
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

struct Queued {
    invocation: Invocation,
    is_rehearsal: bool,
}

/// The request that the runtime is working on.
struct Running {
    id: String,
    delivery: Delivery,
}

#[derive(Default)]
pub struct RuntimeApi {
    waiting: Waiting,
    /// The host has been told that the runtime is ready.
    announced: bool,
    snapshot_wanted: bool,
    queued: Option<Queued>,
    running: Option<Running>,
    /// Posts that are answered only after the host has heard of them.
    accepted: Vec<Reply>,
}

impl RuntimeApi {
    pub fn serves(request: &Request) -> bool {
        request.path.starts_with(PREFIX)
    }

    pub fn queue(&mut self, invocation: Invocation, is_rehearsal: bool) {
        self.queued = Some(Queued { invocation, is_rehearsal });
    }

    pub fn ask_for_snapshot(&mut self) {
        self.snapshot_wanted = true;
    }

    /// Says whether an event has died with the runtime. If not, the host may give it to another guest.
    pub fn crashed(&mut self, crash: ToHost) -> Outcome {
        self.waiting = Waiting::No;
        let was_idle = self.running.as_ref().is_none_or(|running| running.delivery.has_failed());
        Outcome::Tell(match crash {
            ToHost::Crashed { error_type, message } if self.announced && was_idle => {
                ToHost::CrashedIdle { error_type, message }
            }
            crash => crash,
        })
    }

    pub fn restored(&mut self) {
        match std::mem::take(&mut self.waiting) {
            Waiting::ForRestore(reply) => _ = reply.send("200 OK", &[], b""),
            other => self.waiting = other,
        }
    }

    /// Takes the next step, once the runtime and all extensions wait for one.
    pub fn advance(&mut self, extensions: &mut Extensions) -> Outcome {
        self.accepted.drain(..).for_each(Reply::accept);
        if matches!(self.waiting, Waiting::No) || !extensions.are_waiting() {
            return Outcome::Nothing;
        }
        if !std::mem::replace(&mut self.announced, true) {
            extensions.close_registration();
            let takes_events = matches!(self.waiting, Waiting::ForEvent { .. });
            return Outcome::Tell(ToHost::Ready { takes_events });
        }
        if self.running.is_none() && extensions.settle() {
            return Outcome::Tell(ToHost::Settled);
        }
        match std::mem::take(&mut self.waiting) {
            Waiting::ForEvent { reply, snapshots_on_request: true } if self.snapshot_wanted => {
                reply.send("200 OK", &[("Quickthaw-Snapshot".into(), "now".into())], b"");
            }
            waiting if self.snapshot_wanted => {
                self.waiting = waiting;
                self.snapshot_wanted = false;
                return Outcome::SnapshotNow;
            }
            Waiting::ForEvent { reply, snapshots_on_request } => match self.queued.take() {
                Some(queued) if snapshots_on_request || !queued.is_rehearsal => {
                    self.deliver(queued, reply, extensions);
                }
                rehearsal => {
                    self.waiting = Waiting::ForEvent { reply, snapshots_on_request };
                    if rehearsal.is_some() {
                        return Outcome::Tell(ToHost::Response(Vec::new()));
                    }
                }
            },
            waiting => self.waiting = waiting,
        }
        Outcome::Nothing
    }

    fn deliver(&mut self, queued: Queued, reply: Reply, extensions: &mut Extensions) {
        let Queued { mut invocation, is_rehearsal } = queued;
        match is_rehearsal {
            true => invocation.headers.push(("Quickthaw-Rehearsal".into(), "1".into())),
            false => extensions.announce(&invocation),
        }
        let Invocation { request_id: id, mut headers, event } = invocation;
        headers.push(("Lambda-Runtime-Aws-Request-Id".into(), id.clone()));
        self.running = Some(Running { id, delivery: reply.send("200 OK", &headers, &event) });
    }

    pub fn pass_on(&self, path: &str, content_type: String, bytes: Vec<u8>) -> Outcome {
        let id = path.strip_suffix("/response").and_then(|path| path.rsplit('/').next());
        match self.running.as_ref().filter(|running| id == Some(&running.id)) {
            Some(_) => Outcome::Tell(ToHost::Part { content_type, bytes }),
            None => Outcome::Nothing,
        }
    }

    pub fn handle(&mut self, request: Request) -> Outcome {
        let Request { method, path, body, snapshots_on_request, late_error, reply, .. } = request;
        let Some(document) = body else {
            reply.refuse("413 Payload Too Large", "RequestEntityTooLarge");
            return Outcome::Tell(ToHost::Crashed {
                error_type: "Function.ResponseSizeTooLarge".into(),
                message: format!("the result is over the limit of {MAX_PAYLOAD_BYTES} bytes"),
            });
        };
        let route: Vec<_> = path.strip_prefix(PREFIX).unwrap_or("").split('/').collect();
        let outcome = match (method.as_str(), &route[..]) {
            ("GET", ["invocation", "next"]) => {
                self.waiting = Waiting::ForEvent { reply, snapshots_on_request };
                return Outcome::Nothing;
            }
            ("GET", ["restore", "next"]) => {
                self.waiting = Waiting::ForRestore(reply);
                return Outcome::Nothing;
            }
            ("POST", ["init" | "restore", "error"]) => {
                Outcome::Tell(ToHost::Failed { fatal: true, document })
            }
            ("POST", ["snapshot", "error"]) if self.snapshot_wanted => {
                self.snapshot_wanted = false;
                Outcome::Tell(ToHost::Failed { fatal: false, document })
            }
            ("POST", ["invocation", id, kind @ ("response" | "error")]) => {
                if self.running.take_if(|running| running.id == *id).is_none() {
                    reply.refuse("400 Bad Request", "InvalidRequestID");
                    return Outcome::Nothing;
                }
                Outcome::Answer(match (*kind, late_error) {
                    ("response", None) => ToHost::Response(document),
                    (_, error) => {
                        ToHost::Failed { fatal: false, document: error.unwrap_or(document) }
                    }
                })
            }
            _ => {
                reply.refuse("404 Not Found", "UnknownOperation");
                return Outcome::Nothing;
            }
        };
        // The host hears first: the runtime would otherwise take the CPU to ask for more work.
        self.accepted.push(reply);
        outcome
    }
}
