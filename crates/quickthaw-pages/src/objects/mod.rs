//! Where indexes and blobs lie: in a [`Folder`], or in a bucket.

mod folder;
pub mod retry;

use std::fmt::Debug;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use quickthaw_sys::Problem;

pub use self::folder::{Folder, MAX_OBJECT_BYTES};
use crate::error::{Result, found};

#[derive(Debug)]
pub struct Object {
    pub bytes: Vec<u8>,
    /// What [`Objects::swap`] compares.
    pub tag: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// Without its directory.
    pub name: String,
    pub size: u64,
    pub modified: SystemTime,
    pub tag: Option<String>,
}

/// Objects under keys of the form `DIR/NAME`. Each write is atomic, and durable once it returns.
///
/// All calls but [`Self::get_once`] try again by themselves, and give up in bounded time.
pub trait Objects: Debug + Send + Sync {
    fn get_once(&self, key: &str, range: Option<Range<u64>>, timeout: Duration) -> Result<Object>;

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()>;

    /// Writes only if the object still has `tag`. Without one, only if it does not exist.
    ///
    /// Returns false if that condition does not hold, which a try that seemed to fail may have caused.
    fn swap(&self, key: &str, bytes: &[u8], tag: Option<String>) -> Result<bool>;

    /// Up to `limit` objects in `dir` whose names follow `after`, in order.
    fn list(&self, dir: &str, after: Option<&str>, limit: usize) -> Result<Vec<Entry>>;

    /// Returns false if a try failed, and so might still take effect later.
    fn delete(&self, keys: &[String]) -> Result<bool>;

    /// The store's own time, by which it dates objects.
    fn now(&self) -> Result<SystemTime>;

    /// The timeout of a request for this many bytes. With zero, a failed request is not tried again.
    fn time_for(&self, bytes: u64) -> Duration;

    fn count_retry(&self) {}

    /// Says that the whole object will be read soon.
    fn will_need(&self, _key: &str) {}

    /// Whether a copy in this host's cache would be no nearer.
    fn is_local(&self) -> bool {
        false
    }
}

impl dyn Objects + '_ {
    pub fn retry<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        retry::retry(self.time_for(0) * 3, |failures| {
            if failures > 0 {
                self.count_retry();
            }
            attempt().inspect_err(|error| tracing::debug!(%error, failures, "a request has failed"))
        })
    }

    /// Reads a small object, which need not exist.
    pub fn find<T>(
        &self,
        key: &str,
        mut parse: impl FnMut(Object) -> Result<T>,
    ) -> Result<Option<T>> {
        self.retry(|| {
            found(self.get_once(key, None, self.time_for(0)))?.map(&mut parse).transpose()
        })
    }

    pub fn exists(&self, key: &str) -> Result<bool> {
        Ok(self.retry(|| found(self.get_once(key, Some(0..1), self.time_for(0))))?.is_some())
    }

    pub fn list_all(&self, dir: &str) -> Result<Vec<Entry>> {
        self.list(dir, None, usize::MAX)
    }

    /// Some servers accept conditions, and ignore them.
    pub fn check_conditional_writes(&self) -> Result<()> {
        const KEY: &str = "probe";
        self.swap(KEY, b"exists", None)?;
        let wrong_tag = format!("\"{}\"", "0".repeat(32));
        if self.swap(KEY, b"exists", None)? || self.swap(KEY, b"exists", Some(wrong_tag))? {
            return Err(Problem::new(
                "the store ignores conditional writes, so racing writers would overwrite each other",
            )
            .advise("use one that honours If-Match and If-None-Match on PUT")
            .into());
        }
        Ok(())
    }
}
