//! Carries `object_store`'s requests over the blocking HTTP client that Quickthaw has anyway.
//!
//! Each request runs on the thread that waits for it, so blocking in a future holds nobody else up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use ureq::http::{Method, Request, Response};

/// Above the largest index, which is the largest object.
const MAX_ANSWER_BYTES: u64 = 40 << 20;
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
}

impl Transport {
    pub fn new(timeout: Duration, traffic: Arc<Traffic>) -> Self {
        let agent = quickthaw_http::agent(|config| {
            config
                .accept_encoding("identity")
                .max_idle_connections(IDLE_CONNECTIONS)
                .max_idle_connections_per_host(IDLE_CONNECTIONS)
        });
        Self { agent, timeout, traffic }
    }

    fn exchange(
        &self,
        request: Request<impl ureq::AsSendBody>,
    ) -> Result<HttpResponse, ureq::Error> {
        let timeout = request.extensions().get().map_or(self.timeout, |&Timeout(time)| time);
        let request = self.agent.configure_request(request).timeout_global(Some(timeout)).build();
        self.traffic.requests.fetch_add(1, Ordering::Relaxed);
        let (head, body) = self.agent.run(request)?.into_parts();
        let bytes = body.into_with_config().limit(MAX_ANSWER_BYTES).read_to_vec()?;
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
