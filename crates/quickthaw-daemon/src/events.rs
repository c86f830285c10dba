//! `Event` invocations. Each is a file from before its 202 until after its function has answered.
//!
//! A file is one line of JSON, and then the payload. What cannot succeed moves to `failed-events`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use quickthaw_functions::input::Event;
use quickthaw_functions::{Name, Request, json};
use quickthaw_prefetch::publish;
use quickthaw_prefetch::sys::{self, create_private_folder, lock};
use serde::{Deserialize, Serialize};

use crate::daemon::{Call, Daemon};
use crate::failure::{Failure, Outcome};
use crate::gate::{Permit, Ticket};
use crate::telemetry::Parent;

/// Lambda's limit.
pub const MAX_EVENT_BYTES: usize = 1 << 20;
const MAX_PENDING: usize = 10_000;
const MAX_FAILED: usize = 1000;
const FORMAT: u32 = 1;

/// As on Lambda: a function gets three tries, and the host gets six hours to start it.
const TRIES: u32 = 3;
const MAX_AGE: Duration = Duration::from_secs(6 * 3600);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Header {
    format: u32,
    request_id: String,
    function: Name,
    /// Without one, the version that is current when the event runs.
    version: Option<u64>,
    concurrency: Option<NonZeroU32>,
    parent: Option<Parent>,
}

#[derive(Debug)]
pub struct Events {
    folder: PathBuf,
    failed: PathBuf,
    pending: AtomicUsize,
    /// What an earlier daemon left, until it is resumed.
    inherited: Mutex<Vec<PathBuf>>,
}

impl Events {
    pub fn open(home: &Path) -> io::Result<Self> {
        let (folder, failed) = (home.join("events"), home.join("failed-events"));
        create_private_folder(&folder)?;
        create_private_folder(&failed)?;
        for made in home.ancestors().take(2) {
            fs_err::File::open(made)?.sync_all()?;
        }
        let is_draft = |path: &PathBuf| path.extension().is_none();
        let (drafts, inherited): (Vec<_>, Vec<_>) =
            oldest_first(&folder)?.into_iter().partition(is_draft);
        drafts.iter().try_for_each(fs_err::remove_file)?;
        Ok(Self { folder, failed, pending: inherited.len().into(), inherited: inherited.into() })
    }

    pub fn pending(&self) -> usize {
        self.pending.load(Ordering::Relaxed)
    }

    fn store(&self, header: &Header, event: &Event) -> Outcome<PathBuf> {
        let now = sys::unix_time().as_micros();
        let path = self.folder.join(format!("{now:020}-{}.event", header.request_id));
        let one_more = |count| (count < MAX_PENDING).then_some(count + 1);
        (self.pending.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more))
            .map_err(|count| Failure::throttled(format!("{count} events are waiting already")))?;
        let stored = publish::replace(&path, |file| {
            file.write_all(&[&serde_json::to_vec(header)?, &b"\n"[..], event.bytes()].concat())
        });
        stored.inspect_err(|_| self.count_down())?;
        Ok(path)
    }

    fn count_down(&self) {
        self.pending.fetch_sub(1, Ordering::Relaxed);
    }

    fn finish(&self, path: &Path) {
        if let Err(error) = fs_err::remove_file(path) {
            tracing::warn!(%error, "an event will run again after a restart");
        }
        self.count_down();
    }

    fn give_up(&self, path: &Path, cause: &str) {
        let kept = self.failed.join(path.file_name().unwrap_or_default());
        let earlier = oldest_first(&self.failed).unwrap_or_default();
        earlier.iter().rev().skip(MAX_FAILED - 1).for_each(|old| drop(fs_err::remove_file(old)));
        let file = if fs_err::rename(path, &kept).is_ok() { &kept } else { path };
        tracing::error!(file = %file.display(), cause, "giving up on an event");
        self.count_down();
    }
}

fn oldest_first(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs_err::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// The header, and the rest of the file.
fn open(path: &Path) -> io::Result<(Header, impl Read + use<>)> {
    let (mut file, mut line) = (BufReader::new(sys::open_regular(path)?), String::new());
    file.by_ref().take(4096).read_line(&mut line)?;
    Ok((json::parse(line.as_bytes(), FORMAT).map_err(io::Error::other)?, file))
}

/// Blocks until the event is on disk.
pub fn accept(daemon: &Arc<Daemon>, call: &Call, version: Option<u64>) -> Outcome<()> {
    let header = Header {
        format: FORMAT,
        request_id: call.request.id.clone(),
        function: call.function.name().clone(),
        version,
        concurrency: call.function.manifest.config.concurrency,
        parent: call.parent.clone(),
    };
    let path = daemon.events.store(&header, &call.request.event)?;
    tokio::spawn(deliver(daemon.clone(), path, header));
    Ok(())
}

/// Starts on the events that an earlier daemon accepted.
pub fn resume(daemon: &Arc<Daemon>) {
    let daemon = daemon.clone();
    tokio::task::spawn_blocking(move || {
        for path in std::mem::take(&mut *lock(&daemon.events.inherited)) {
            match open(&path) {
                Ok((header, _)) => drop(tokio::spawn(deliver(daemon.clone(), path, header))),
                Err(error) => daemon.events.give_up(&path, &format!("it is unreadable: {error}")),
            }
        }
    });
}

async fn deliver(daemon: Arc<Daemon>, path: PathBuf, header: Header) {
    let ticket = Ticket { function: header.function, limit: header.concurrency, is_event: true };
    let (began, mut tries, mut pause) = (Instant::now(), 0, FIRST_PAUSE);
    while let Some(turn) = daemon.gate.enter(ticket.clone()) {
        let received = Instant::now();
        let Ok(permit) = turn.await else { return };
        let (busy, file) = (daemon.busy(), path.clone());
        if daemon.is_draining() {
            return;
        }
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
    let (Header { request_id: id, function, version, parent, .. }, payload) = open(path)?;
    let request = Request { id, event: Event::read("the event", payload)?, client_context: None };
    let call =
        Call { function: daemon.pool.resolve(&function, version)?, request, received, parent };
    let error = daemon.run(&call, permit)?.served.answer.err();
    if error.is_none() {
        daemon.events.finish(path);
    }
    Ok(error.map(|error| error.to_string()))
}
