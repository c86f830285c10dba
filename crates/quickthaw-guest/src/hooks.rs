//! The snapshot hooks of a server. Any number of its processes go round two requests:
//!
//! - `GET /hooks/snapshot` is answered when a snapshot is about to be taken.
//! - `GET /hooks/restore` says that the process is ready for that, and is answered in each clone.
//!
//! No connection reaches the server until each is back at the first. `POST /hooks/error` reports a
//! failure, after which the process goes on with its next request.

use quickthaw_protocol::ToHost;

use crate::http::{Reply, Request};
use crate::runtime_api::Outcome;

pub const PREFIX: &str = "/hooks";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Serving,
    SnapshotWanted,
    Preparing,
}

#[derive(Default)]
pub struct Hooks {
    stage: Stage,
    awaiting_snapshot: Vec<Reply>,
    awaiting_restore: Vec<Reply>,
    /// How many have been answered, and have not made their next request.
    running: usize,
    failure: Option<String>,
}

/// Returns how many were still there to hear it.
fn release(waiting: &mut Vec<Reply>) -> usize {
    let present = waiting.drain(..).filter(|reply| !reply.is_abandoned());
    present.map(|reply| reply.send("200 OK", &[], b"")).filter(|sent| !sent.has_failed()).count()
}

impl Hooks {
    pub fn are_running(&self) -> bool {
        self.running > 0
    }

    pub fn ask_for_snapshot(&mut self) {
        self.stage = Stage::SnapshotWanted;
    }

    pub fn restored(&mut self) {
        self.running += release(&mut self.awaiting_restore);
    }

    pub fn handle(&mut self, Request { method, path, body, reply, .. }: Request) -> Outcome {
        let is_preparing = self.stage == Stage::Preparing;
        match (method.as_str(), path.strip_prefix(PREFIX).unwrap_or("")) {
            ("GET", "/snapshot") => {
                self.running = self.running.saturating_sub((!is_preparing).into());
                self.awaiting_snapshot.retain(|reply| !reply.is_abandoned());
                self.awaiting_snapshot.push(reply);
            }
            ("GET", "/restore") if is_preparing => {
                self.running = self.running.saturating_sub(1);
                self.awaiting_restore.push(reply);
            }
            ("POST", "/error") => {
                let message =
                    format!("{:.4000}", String::from_utf8_lossy(&body.unwrap_or_default()));
                reply.accept();
                if !is_preparing {
                    let error_type = "Runtime.AfterRestoreError".into();
                    return Outcome::Tell(ToHost::Crashed { error_type, message });
                }
                self.failure = Some(message);
            }
            _ => reply.refuse("404 Not Found", "UnknownOperation"),
        }
        Outcome::Nothing
    }

    pub fn advance(&mut self) -> Outcome {
        if self.stage == Stage::SnapshotWanted && self.running == 0 {
            self.running = release(&mut self.awaiting_snapshot);
            self.stage = Stage::Preparing;
        }
        if self.stage != Stage::Preparing || self.running > 0 {
            return Outcome::Nothing;
        }
        self.stage = Stage::Serving;
        let Some(message) = self.failure.take() else { return Outcome::SnapshotNow };
        // The server lives on, since it may hold the state of a VM.
        self.restored();
        let error = serde_json::json!({ "errorType": "Runtime.BeforeSnapshotError", "errorMessage": message });
        Outcome::Tell(ToHost::Failed { fatal: false, document: error.to_string().into() })
    }
}
