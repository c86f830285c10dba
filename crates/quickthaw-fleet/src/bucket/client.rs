//! Requests to the bucket, as blocking calls that give up in bounded time.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path;
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutOptions, RetryConfig, UpdateVersion,
};
use quickthaw_http::is_url;
use quickthaw_sys::{Problem, random};

use super::retry;
use super::transport::{Timeout, Traffic, Transport};
use crate::error::{Error, Result};
use crate::settings::Settings;

/// A request gets its timeout, and the time that its bytes take at this rate.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;

#[derive(Debug)]
pub struct Bucket {
    store: Box<dyn ObjectStore>,
    prefix: String,
    timeout: Duration,
    pub traffic: Arc<Traffic>,
}

#[derive(Debug)]
pub struct Object {
    pub bytes: Vec<u8>,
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

fn wait<T>(key: &str, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
    // No runtime is needed: the transport blocks, and only retries, which are off, would sleep.
    pollster::block_on(request).map_err(|error| {
        let text = error.to_string().replace(char::is_control, " ");
        match error {
            _ if text.contains("NoSuchBucket") => Problem::new("the bucket does not exist")
                .advise("create it, or correct QUICKTHAW_STORE")
                .into(),
            NotFound { .. } => Error::Missing(key.into()),
            PermissionDenied { .. } | Unauthenticated { .. } => {
                Error::Refused(format!("{text:.600}"))
            }
            _ => Error::Unavailable(format!("{text:.600}")),
        }
    })
}

/// `None` in place of [`Error::Missing`].
pub fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}

impl Bucket {
    pub fn open(settings: &Settings) -> Result<Self> {
        let builder = AmazonS3Builder::from_env();
        let traffic = Arc::<Traffic>::default();
        let has = |key| builder.get_config_value(&key).is_some_and(|value| !value.is_empty());
        // The client would ask EC2's metadata service, and send what it got to that other server.
        if (has(Key::Endpoint) || has(Key::S3Endpoint)) && !has(Key::AccessKeyId) {
            return Err(Problem::new("the store's endpoint is set, and its keys are not")
                .advise("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
                .into());
        }
        let endpoints = [Key::Endpoint, Key::S3Endpoint].map(|key| builder.get_config_value(&key));
        if let Some(endpoint) = endpoints.iter().flatten().find(|text| !is_url(text)) {
            let message = format!("the store's endpoint {endpoint:?} is not an http or https URL");
            return Err(Problem::new(message).into());
        }
        let store = builder
            .with_bucket_name(&settings.bucket)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(Transport::new(settings.timeout, traffic.clone()))
            .build()
            .map_err(|error| Problem::new(format!("cannot use {}: {error}", settings.url())))?;
        let prefix = settings.prefix.clone();
        Ok(Self { store: Box::new(store), prefix, timeout: settings.timeout, traffic })
    }

    #[cfg(test)]
    pub fn in_memory(objects: Arc<object_store::memory::InMemory>) -> Self {
        let store = Box::new(objects);
        Self { store, prefix: "p/".into(), timeout: Duration::ZERO, traffic: Arc::default() }
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}{key}", self.prefix))
    }

    pub fn time_for(&self, bytes: u64) -> Duration {
        self.timeout + Duration::from_millis(bytes * 1000 / SLOWEST_BYTES_PER_SECOND)
    }

    pub fn retry<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        retry::retry(self.timeout * 3, |failures| {
            self.traffic.retries.fetch_add((failures > 0).into(), Ordering::Relaxed);
            attempt().inspect_err(|error| tracing::debug!(%error, failures, "a request has failed"))
        })
    }

    pub fn get_once(
        &self,
        key: &str,
        range: Option<Range<u64>>,
        timeout: Duration,
    ) -> Result<Object> {
        let mut options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        options.extensions.insert(Timeout(timeout));
        wait(key, async {
            let answer = self.store.get_opts(&self.path(key), options).await?;
            let tag = answer.meta.e_tag.clone();
            Ok(Object { bytes: answer.bytes().await?.into(), tag })
        })
    }

    /// Reads a small object, which need not exist.
    pub fn find<T>(
        &self,
        key: &str,
        mut parse: impl FnMut(Object) -> Result<T>,
    ) -> Result<Option<T>> {
        self.retry(|| found(self.get_once(key, None, self.timeout))?.map(&mut parse).transpose())
    }

    /// False if the condition of `mode` does not hold, which a try that seemed to fail may have caused.
    fn put_as(&self, key: &str, bytes: &[u8], mode: &PutMode) -> Result<bool> {
        use object_store::Error::{AlreadyExists, Precondition};
        self.retry(|| {
            let mut options = PutOptions::from(mode.clone());
            options.extensions.insert(Timeout(self.time_for(bytes.len() as u64)));
            wait(key, async {
                match self.store.put_opts(&self.path(key), bytes.to_vec().into(), options).await {
                    Err(AlreadyExists { .. } | Precondition { .. })
                        if *mode != PutMode::Overwrite =>
                    {
                        Ok(false)
                    }
                    other => other.map(|_| true),
                }
            })
        })
    }

    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.put_as(key, bytes, &PutMode::Overwrite).map(drop)
    }

    /// Writes only if the object still has `tag`. Without one, only if it does not exist.
    pub fn swap(&self, key: &str, bytes: &[u8], tag: Option<String>) -> Result<bool> {
        let update = |tag| PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None });
        self.put_as(key, bytes, &tag.map_or(PutMode::Create, update))
    }

    /// Up to `limit` objects in `dir` whose names follow `after`, in order.
    pub fn list(&self, dir: &str, after: Option<&str>, limit: usize) -> Result<Vec<Entry>> {
        let mut entries = Vec::<Entry>::new();
        // Returns whether the end was reached. A failure after some progress starts a new count.
        let mut read_on = || {
            let known = entries.len();
            let last = entries.last().map(|entry| &*entry.name).or(after);
            let mut objects = match last.map(|name| self.path(&format!("{dir}/{name}"))) {
                Some(offset) => self.store.list_with_offset(Some(&self.path(dir)), &offset),
                None => self.store.list(Some(&self.path(dir))),
            };
            let read = wait(dir, async {
                while entries.len() < limit
                    && let Some(object) = objects.try_next().await?
                {
                    let name = object.location.filename().unwrap_or_default().to_owned();
                    if entries.last().is_some_and(|last| last.name >= name) {
                        return Ok(false);
                    }
                    let modified = object.last_modified.into();
                    entries.push(Entry { name, size: object.size, modified, tag: object.e_tag });
                }
                Ok(true)
            });
            match read {
                Ok(false) => Err(Error::Unordered(dir.into())),
                Err(Error::Unavailable(_)) if entries.len() > known => Ok(false),
                other => other,
            }
        };
        while !self.retry(&mut read_on)? {}
        Ok(entries)
    }

    pub fn list_all(&self, dir: &str) -> Result<Vec<Entry>> {
        self.list(dir, None, usize::MAX)
    }

    /// Returns false if a try failed, and so might still take effect later.
    pub fn delete(&self, keys: &[String]) -> Result<bool> {
        let mut tries = 0;
        self.retry(|| {
            tries += 1;
            let paths: Vec<_> = keys.iter().map(|key| Ok(self.path(key))).collect();
            let results = self.store.delete_stream(stream::iter(paths).boxed());
            wait("", results.try_for_each(async |_| Ok(())))
        })?;
        Ok(tries == 1)
    }

    /// The store's own time, by which it dates objects.
    pub fn now(&self) -> Result<SystemTime> {
        const KEY: &str = "clock";
        self.put(KEY, &random::<8>())?;
        Ok(self.retry(|| wait(KEY, self.store.head(&self.path(KEY))))?.last_modified.into())
    }
}
