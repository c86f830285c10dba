//! Carries `object_store`'s requests over the blocking HTTP client that Quickthaw has anyway.
//!
//! Each request runs on the thread that waits for it, so blocking in a future holds nobody else up.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use quickthaw_pages::objects::MAX_OBJECT_BYTES;
use quickthaw_sys::{Problem, lock};
use ureq::http::{Method, Request, Response};

use crate::proxy::Proxies;

const IDLE_CONNECTIONS: usize = 32;

/// Replaces the timeout of the request that carries it.
#[derive(Clone, Copy, Debug)]
pub struct Timeout(pub Duration);

#[derive(Debug, Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    pub retries: AtomicU64,
    pub received_bytes: AtomicU64,
}

#[derive(Clone, Debug)]
pub struct Transport {
    agent: ureq::Agent,
    timeout: Duration,
    traffic: Arc<Traffic>,
    proxies: Proxies,
    /// Where a server that refused a request has said the bucket is.
    region: Arc<Mutex<Option<String>>>,
}

impl Transport {
    pub fn new(timeout: Duration, traffic: Arc<Traffic>) -> Result<Self, Problem> {
        let agent = quickthaw_http::agent(|config| {
            config
                .accept_encoding("identity")
                .max_idle_connections(IDLE_CONNECTIONS)
                .max_idle_connections_per_host(IDLE_CONNECTIONS)
        });
        let proxies = Proxies::from_environment()?;
        Ok(Self { agent, timeout, traffic, proxies, region: Arc::default() })
    }

    pub fn take_region(&self) -> Option<String> {
        lock(&self.region).take()
    }

    fn exchange(
        &self,
        request: Request<impl ureq::AsSendBody>,
    ) -> Result<HttpResponse, ureq::Error> {
        let timeout = request.extensions().get().map_or(self.timeout, |&Timeout(time)| time);
        let proxy = self.proxies.to(request.uri());
        let request = self
            .agent
            .configure_request(request)
            .proxy(proxy)
            .timeout_global(Some(timeout))
            .build();
        self.traffic.requests.fetch_add(1, Ordering::Relaxed);
        let (head, body) = self.agent.run(request)?.into_parts();
        // The name becomes a part of a host name.
        let is_plain =
            |name: &&str| name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
        if matches!(head.status.as_u16(), 301 | 307 | 400)
            && let Some(region) = head.headers.get("x-amz-bucket-region")
        {
            *lock(&self.region) = region.to_str().ok().filter(is_plain).map(str::to_owned);
        }
        let bytes = body.into_with_config().limit(MAX_OBJECT_BYTES).read_to_vec()?;
        self.traffic.received_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(Response::from_parts(head, bytes.into()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let mut pieces = HttpResponseBody::new(body).bytes_stream();
        let mut bytes = Vec::new();
        while let Some(piece) = pieces.next().await {
            bytes.extend_from_slice(&piece?);
        }
        let answer = match head.method {
            Method::PUT | Method::POST => self.exchange(Request::from_parts(head, bytes)),
            _ => self.exchange(Request::from_parts(head, ())),
        };
        answer.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
