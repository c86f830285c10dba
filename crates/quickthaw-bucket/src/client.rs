//! Requests to the bucket, as blocking calls that give up in bounded time.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutOptions, RetryConfig, UpdateVersion,
};
use quickthaw_http::is_url;
use quickthaw_pages::objects::{Entry, Object, Objects};
use quickthaw_pages::{Error, Result};
use quickthaw_sys::{OrLog, Problem, lock, random};

use crate::aws;
use crate::settings::{Location, variable};
use crate::transport::{Timeout, Traffic, Transport};

/// A request gets its timeout, and the time that its bytes take at this rate.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;

#[derive(Debug)]
pub struct Bucket {
    store: Mutex<Arc<dyn ObjectStore>>,
    /// What it takes to move `store` to another region.
    redirection: Option<(AmazonS3Builder, Transport)>,
    prefix: String,
    timeout: Duration,
    traffic: Arc<Traffic>,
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

impl Bucket {
    /// Makes no request. `traffic` counts the later ones.
    pub fn open(location: &Location, traffic: Arc<Traffic>) -> Result<Self> {
        let builder = aws::configure(AmazonS3Builder::from_env(), &|name| variable(name))?;
        let endpoints = [Key::Endpoint, Key::S3Endpoint].map(|key| builder.get_config_value(&key));
        if let Some(endpoint) = endpoints.iter().flatten().find(|text| !is_url(text)) {
            let message = format!("the store's endpoint {endpoint:?} is not an http or https URL");
            return Err(Problem::new(message).into());
        }
        let transport = Transport::new(location.timeout, traffic.clone())?;
        let builder = builder
            .with_bucket_name(&location.bucket)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(transport.clone());
        let unusable = |error| Problem::new(format!("cannot use {}: {error}", location.url()));
        let store = builder.clone().build().map_err(unusable)?;
        Ok(Self {
            store: Mutex::new(Arc::new(store)),
            redirection: Some((builder, transport)),
            prefix: location.prefix.clone(),
            timeout: location.timeout,
            traffic,
        })
    }

    /// For tests.
    pub fn in_memory(objects: Arc<InMemory>) -> Self {
        let store: Mutex<Arc<dyn ObjectStore>> = Mutex::new(objects);
        let (timeout, traffic) = (Duration::ZERO, Arc::default());
        Self { store, redirection: None, prefix: "p/".into(), timeout, traffic }
    }

    /// Like the AWS CLI, this follows a server that has named another region as the bucket's.
    fn store(&self) -> Arc<dyn ObjectStore> {
        let mut store = lock(&self.store);
        if let Some((builder, transport)) = &self.redirection
            && let Some(region) = transport.take_region()
            && let Some(moved) = builder.clone().with_region(region).build().or_log("change region")
        {
            *store = Arc::new(moved);
        }
        store.clone()
    }

    fn retry<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        <dyn Objects>::retry(self, attempt)
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}{key}", self.prefix))
    }

    /// False if the condition of `mode` does not hold, which a try that seemed to fail may have caused.
    fn put_as(&self, key: &str, bytes: &[u8], mode: &PutMode) -> Result<bool> {
        use object_store::Error::{AlreadyExists, Precondition};
        self.retry(|| {
            let mut options = PutOptions::from(mode.clone());
            options.extensions.insert(Timeout(self.time_for(bytes.len() as u64)));
            wait(key, async {
                match self.store().put_opts(&self.path(key), bytes.to_vec().into(), options).await {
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
}

impl Objects for Bucket {
    fn time_for(&self, bytes: u64) -> Duration {
        self.timeout + Duration::from_millis(bytes * 1000 / SLOWEST_BYTES_PER_SECOND)
    }

    fn count_retry(&self) {
        self.traffic.retries.fetch_add(1, Ordering::Relaxed);
    }

    fn get_once(&self, key: &str, range: Option<Range<u64>>, timeout: Duration) -> Result<Object> {
        let mut options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        options.extensions.insert(Timeout(timeout));
        wait(key, async {
            let answer = self.store().get_opts(&self.path(key), options).await?;
            let tag = answer.meta.e_tag.clone();
            Ok(Object { bytes: answer.bytes().await?.into(), tag })
        })
    }

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.put_as(key, bytes, &PutMode::Overwrite).map(drop)
    }

    fn swap(&self, key: &str, bytes: &[u8], tag: Option<String>) -> Result<bool> {
        let update = |tag| PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None });
        self.put_as(key, bytes, &tag.map_or(PutMode::Create, update))
    }

    fn list(&self, dir: &str, after: Option<&str>, limit: usize) -> Result<Vec<Entry>> {
        let mut entries = Vec::<Entry>::new();
        // Returns whether the end was reached. A failure after some progress starts a new count.
        let mut read_on = || {
            let known = entries.len();
            let last = entries.last().map(|entry| &*entry.name).or(after);
            let mut objects = match last.map(|name| self.path(&format!("{dir}/{name}"))) {
                Some(offset) => self.store().list_with_offset(Some(&self.path(dir)), &offset),
                None => self.store().list(Some(&self.path(dir))),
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

    fn delete(&self, keys: &[String]) -> Result<bool> {
        let mut tries = 0;
        self.retry(|| {
            tries += 1;
            let paths: Vec<_> = keys.iter().map(|key| Ok(self.path(key))).collect();
            let results = self.store().delete_stream(stream::iter(paths).boxed());
            wait("", results.try_for_each(async |_| Ok(())))
        })?;
        Ok(tries == 1)
    }

    fn now(&self) -> Result<SystemTime> {
        const KEY: &str = "clock";
        self.put(KEY, &random::<8>())?;
        Ok(self.retry(|| wait(KEY, self.store().head(&self.path(KEY))))?.last_modified.into())
    }
}
