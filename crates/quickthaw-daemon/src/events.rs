//! Stored `Event` invocations. Each is a file from before its 202 until after its function has answered.
//!
//! A file is one line of JSON, and then the payload. What cannot succeed moves to `failed-events`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use quickthaw_functions::Event;
use quickthaw_store::{Name, Qualifier};
use quickthaw_sys::{
    OrLog, create_private_dir, lock, open_regular, replace_file, stored, unix_time,
};
use serde::{Deserialize, Serialize};

use crate::call::{Call, Parent};
use crate::failure::{Failure, Outcome};

/// Lambda's limit.
pub const MAX_EVENT_BYTES: usize = 1 << 20;
const MAX_PENDING: usize = 10_000;
const MAX_FAILED: usize = 1000;
const MAX_HEADER_BYTES: u64 = 4096;
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    format: u32,
    pub request_id: String,
    pub function: Name,
    /// Without either, the version that is current when the event runs.
    version: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    pub concurrency: Option<NonZeroU32>,
    pub parent: Option<Parent>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
}

impl Header {
    pub fn of(call: &Call) -> Self {
        let (version, alias) = match &call.request.qualifier {
            Qualifier::Latest => (None, None),
            Qualifier::Number(number) => (Some(*number), None),
            Qualifier::Alias(alias) => (None, Some(alias.clone())),
        };
        Self {
            format: FORMAT,
            request_id: call.request.id.clone(),
            function: call.version.name().clone(),
            version,
            alias,
            concurrency: call.limit,
            parent: call.parent.clone(),
            trace_id: call.request.trace_id.clone(),
        }
    }

    pub fn qualifier(&self) -> Qualifier {
        self.alias.clone().map_or(self.version.into(), Qualifier::Alias)
    }
}

#[derive(Debug)]
pub struct Events {
    dir: PathBuf,
    failed: PathBuf,
    pending: AtomicUsize,
    /// What an earlier daemon left, until it is resumed.
    inherited: Mutex<Vec<PathBuf>>,
}

impl Events {
    pub fn open(daemon_dir: &Path) -> io::Result<Self> {
        let dir = daemon_dir.join("events");
        let failed = daemon_dir.join("failed-events");
        create_private_dir(&dir)?;
        create_private_dir(&failed)?;
        // A crash must not lose the directories of an event that was accepted.
        for made in daemon_dir.ancestors().take(2) {
            fs_err::File::open(made)?.sync_all()?;
        }
        let is_draft = |path: &PathBuf| path.extension().is_none();
        let (drafts, inherited): (Vec<_>, Vec<_>) =
            oldest_first(&dir)?.into_iter().partition(is_draft);
        drafts.iter().try_for_each(fs_err::remove_file)?;
        Ok(Self { dir, failed, pending: inherited.len().into(), inherited: inherited.into() })
    }

    pub fn take_inherited(&self) -> Vec<PathBuf> {
        std::mem::take(&mut lock(&self.inherited))
    }

    pub fn pending(&self) -> usize {
        self.pending.load(Ordering::Relaxed)
    }

    pub fn store(&self, header: &Header, event: &Event) -> Outcome<PathBuf> {
        let now = unix_time().as_micros();
        let path = self.dir.join(format!("{now:020}-{}.event", header.request_id));
        let one_more = |count| (count < MAX_PENDING).then_some(count + 1);
        (self.pending.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more))
            .map_err(|count| Failure::throttled(format!("{count} events are waiting already")))?;
        let stored = replace_file(&path, |file| {
            file.write_all(&[&serde_json::to_vec(header)?, &b"\n"[..], event.bytes()].concat())
        });
        stored.inspect_err(|_| self.count_down())?;
        Ok(path)
    }

    fn count_down(&self) {
        self.pending.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn finish(&self, path: &Path) {
        if let Err(error) = fs_err::remove_file(path) {
            tracing::warn!(%error, "an event will run again after a restart");
        }
        self.count_down();
    }

    pub fn give_up(&self, path: &Path, cause: &str) {
        let kept = self.failed.join(path.file_name().unwrap_or_default());
        let earlier =
            oldest_first(&self.failed).or_log("list the failed events").unwrap_or_default();
        for old in earlier.iter().rev().skip(MAX_FAILED - 1) {
            fs_err::remove_file(old).or_log("remove an old failed event");
        }
        let file = if fs_err::rename(path, &kept).or_log("move a failed event").is_some() {
            &kept
        } else {
            path
        };
        tracing::error!(file = %file.display(), cause, "giving up on an event");
        self.count_down();
    }
}

fn oldest_first(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs_err::read_dir(dir)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// How long ago an event was accepted, which the start of its file's name tells.
pub fn age(path: &Path) -> Duration {
    let accepted = || path.file_name()?.to_str()?.split_once('-')?.0.parse().ok();
    accepted().map_or(Duration::ZERO, |it| unix_time().saturating_sub(Duration::from_micros(it)))
}

/// The header, and the rest of the file.
pub fn open(path: &Path) -> Result<(Header, impl Read + use<>), stored::Error> {
    let unreadable = |error| stored::Error::from_io(path, error);
    let mut file = BufReader::new(open_regular(path).map_err(unreadable)?);
    let mut line = Vec::new();
    file.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line).map_err(unreadable)?;
    Ok((stored::parse_json(path, &line, FORMAT)?, file))
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        let (header, payload) = open(&path("v1/event")).unwrap();
        assert_whole("v1/event", io::Result::Ok(header));
        assert_eq!(io::read_to_string(payload).unwrap(), "{\"n\":\n1}");
    }
}
