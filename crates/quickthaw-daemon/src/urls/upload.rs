//! A request's body on its way to a server. It tells a slow client from a slow server.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use hyper::body::{Frame, SizeHint};
use quickthaw_sys::lock;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use crate::failure::{Failure, Outcome};

const MAX_BYTES: usize = 4 << 30;

#[derive(Debug)]
pub struct Upload {
    body: Body,
    bytes: usize,
    client_timeout: Duration,
    /// Runs while the client is waited for.
    client_timer: Option<Pin<Box<Sleep>>>,
    progress: Progress,
}

#[derive(Clone, Debug)]
pub struct Progress(Arc<Mutex<Turn>>);

#[derive(Debug)]
enum Turn {
    Client,
    Server { since: Instant },
    Failed(Failure),
}

fn check_size(bytes: usize) -> Outcome<()> {
    if bytes > MAX_BYTES { Err(Failure::too_large("the request", MAX_BYTES)) } else { Ok(()) }
}

impl Upload {
    pub fn new(body: Body, client_timeout: Duration) -> Outcome<(Self, Progress)> {
        check_size(body.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
        let progress = Progress(Mutex::new(Turn::Server { since: Instant::now() }).into());
        Ok((
            Self { body, bytes: 0, client_timeout, client_timer: None, progress: progress.clone() },
            progress,
        ))
    }

    fn poll_client(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<Option<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            let client_timer =
                self.client_timer.get_or_insert_with(|| Box::pin(sleep(self.client_timeout)));
            ready!(client_timer.as_mut().poll(cx));
            return Poll::Ready(Err(Failure::too_slow()));
        };
        self.client_timer = None;
        let frame = frame.transpose().map_err(Failure::unreadable)?;
        self.bytes += frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        Poll::Ready(check_size(self.bytes).map(|()| frame))
    }
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Outcome<Frame<Bytes>>>> {
        let polled = self.poll_client(cx);
        *lock(&self.progress.0) = match &polled {
            Poll::Pending => Turn::Client,
            Poll::Ready(Ok(_)) => Turn::Server { since: Instant::now() },
            Poll::Ready(Err(failure)) => Turn::Failed(failure.clone()),
        };
        polled.map(Result::transpose)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Progress {
    /// Ends once the server has been waited for so long at a stretch.
    pub async fn stalled_for(&self, limit: Duration) {
        let mut deadline = Instant::now() + limit;
        while deadline > Instant::now() {
            sleep_until(deadline).await;
            deadline = match *lock(&self.0) {
                Turn::Server { since } => since + limit,
                Turn::Client | Turn::Failed(_) => Instant::now() + limit,
            };
        }
    }

    /// What the client has done wrong.
    pub fn failure(&self) -> Option<Failure> {
        if let Turn::Failed(failure) = &*lock(&self.0) { Some(failure.clone()) } else { None }
    }
}
