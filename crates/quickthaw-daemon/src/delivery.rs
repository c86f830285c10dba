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
use crate::events::{Header, age, open};
use crate::failure::{Failure, Outcome};
use crate::gate::{Class, Need, Permit, Ticket};
use crate::settings::seconds;

/// Lambda's defaults, which are also the most that a function's settings may ask for.
pub const MAX_RETRIES: u32 = 2;
pub const MAX_AGE_SECONDS: u32 = 6 * 3600;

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
    let mut failures = 0;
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
            Ok(Attempt::Answered) => return,
            Ok(Attempt::TooOld) => {
                ("it is over the function's maximum age for events".into(), true)
            }
            Ok(Attempt::Failed { cause, max_retries }) => {
                failures += 1;
                (cause, failures > max_retries)
            }
            Err(Failure { status, message, .. }) => {
                let may_pass = status.is_server_error() || status == StatusCode::CONFLICT;
                (message, !may_pass || age(&path) > seconds(MAX_AGE_SECONDS))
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

enum Attempt {
    Answered,
    /// With the function's own error.
    Failed {
        cause: String,
        max_retries: u32,
    },
    /// The function has not seen it.
    TooOld,
}

fn attempt(daemon: &Daemon, path: &Path, received: Instant, permit: Permit) -> Outcome<Attempt> {
    let (header, payload) = open(path).map_err(quickthaw_store::Error::from)?;
    // Read apart from parsing, so that a read that fails once does not give the event up.
    let mut bytes = Vec::new();
    payload.take(MAX_PAYLOAD_BYTES as u64).read_to_end(&mut bytes)?;
    let event = Event::read("the event", &bytes[..]).map_err(Failure::invalid)?;
    let qualifier = header.qualifier();
    let head = daemon.head(&header.function, &qualifier)?;
    let settings =
        head.properties.event_settings.get(&qualifier.key()).copied().unwrap_or_default();
    if settings.max_age_seconds.is_some_and(|limit| age(path) > seconds(limit)) {
        return Ok(Attempt::TooOld);
    }
    let callee = daemon.find_in(&head, &header.function, &qualifier)?;
    let Header { request_id, trace_id, parent, .. } = header;
    let request = Request { id: request_id, qualifier, trace_id, ..Request::new(event) };
    let call = Call::new(callee, request, received, parent);
    let Err(error) = daemon.run(&call, permit)?.served.answer else {
        daemon.events.finish(path);
        return Ok(Attempt::Answered);
    };
    let max_retries = settings.max_retries.unwrap_or(MAX_RETRIES);
    Ok(Attempt::Failed { cause: error.to_string(), max_retries })
}
