//! Runs each stored event until its function has answered, or until it is time to give up.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use quickthaw_functions::{Event, MAX_PAYLOAD_BYTES, Request};
use quickthaw_sys::{explain, stored};

use crate::call::Call;
use crate::daemon::Daemon;
use crate::events::{Header, open};
use crate::failure::{Failure, Outcome};
use crate::gate::{Class, Need, Permit, Ticket};

/// As on Lambda: a function gets three tries, and the host gets six hours to start it.
const TRIES: u32 = 3;
const MAX_AGE: Duration = Duration::from_secs(6 * 3600);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Blocks until the event is on disk.
pub fn accept(daemon: &Arc<Daemon>, call: &Call) -> Outcome<()> {
    let header = Header::of(call);
    let path = daemon.events.store(&header, &call.request.event)?;
    tokio::spawn(deliver(daemon.clone(), path, header));
    Ok(())
}

/// Starts on the events that an earlier daemon accepted.
pub fn resume(daemon: &Arc<Daemon>) {
    let daemon = daemon.clone();
    tokio::task::spawn_blocking(move || {
        for path in daemon.events.take_inherited() {
            let header = open(&path).map(|(header, _)| header);
            tokio::spawn(deliver_inherited(daemon.clone(), path, header));
        }
    });
}

/// Only damage gives an event up here. A file that cannot be read now is tried again.
async fn deliver_inherited(
    daemon: Arc<Daemon>,
    path: PathBuf,
    mut header: Result<Header, stored::Error>,
) {
    let mut pause = FIRST_PAUSE;
    loop {
        match header {
            Ok(header) => return deliver(daemon, path, header).await,
            Err(error @ stored::Error::Unreadable { .. }) => {
                tracing::warn!(cause = explain(&error), "an event will be tried again");
            }
            Err(error) => {
                let cause = explain(&error);
                return tokio::task::block_in_place(|| daemon.events.give_up(&path, &cause));
            }
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 4).min(LONGEST_PAUSE);
        header = tokio::task::block_in_place(|| open(&path).map(|(header, _)| header));
    }
}

async fn deliver(daemon: Arc<Daemon>, path: PathBuf, header: Header) {
    let ticket = Ticket {
        function: header.function,
        limit: header.concurrency,
        class: Class::Event,
        need: Need::Both,
    };
    let began = Instant::now();
    let mut tries = 0;
    let mut pause = FIRST_PAUSE;
    while let Some(turn) = daemon.gate.enter(ticket.clone()) {
        let received = Instant::now();
        let Ok(permit) = turn.await else { return };
        let busy = daemon.drain.work();
        if daemon.drain.is_refusing() {
            return;
        }
        let file = path.clone();
        let attempted = daemon.blocking(move |daemon| attempt(daemon, &file, received, permit));
        let (cause, is_final) = match attempted.await {
            Ok(None) => return,
            Ok(Some(function_error)) => {
                tries += 1;
                (function_error, tries == TRIES)
            }
            Err(Failure { status, message, .. }) => {
                let may_pass = status.is_server_error() || status == StatusCode::CONFLICT;
                (message, !may_pass || began.elapsed() > MAX_AGE)
            }
        };
        if is_final {
            return tokio::task::block_in_place(|| daemon.events.give_up(&path, &cause));
        }
        tracing::warn!(request_id = header.request_id, cause, "an event will be tried again");
        drop(busy);
        tokio::time::sleep(pause).await;
        pause = (pause * 4).min(LONGEST_PAUSE);
    }
}

/// Returns the function's own error, if it had one.
fn attempt(
    daemon: &Daemon,
    path: &Path,
    received: Instant,
    permit: Permit,
) -> Outcome<Option<String>> {
    let (header, payload) = open(path).map_err(quickthaw_store::Error::from)?;
    // Read apart from parsing, so that a read that fails once does not give the event up.
    let mut bytes = Vec::new();
    payload.take(MAX_PAYLOAD_BYTES as u64).read_to_end(&mut bytes)?;
    let event = Event::read("the event", &bytes[..]).map_err(Failure::invalid)?;
    let qualifier = header.qualifier();
    let callee = daemon.find(&header.function, &qualifier)?;
    let Header { request_id, trace_id, parent, .. } = header;
    let request = Request { id: request_id, qualifier, trace_id, ..Request::new(event) };
    let call = Call::new(callee, request, received, parent);
    let error = daemon.run(&call, permit)?.served.answer.err();
    if error.is_none() {
        daemon.events.finish(path);
    }
    Ok(error.map(|error| error.to_string()))
}
