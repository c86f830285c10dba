//! A request to a handler's URL: one event, and its result whole or as a stream.

use std::sync::Arc;
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures_util::{FutureExt, StreamExt, stream};
use quickthaw_functions::{MAX_PAYLOAD_BYTES, Sink};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::payload::{self, Prelude};
use super::{Admitted, Held, hops};
use crate::access::intake;
use crate::anonymous::Reservation;
use crate::call::report;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::gate::Class;

/// Passes on the parts of a streamed result, each with its content type. A slow reader holds the
/// function up, and fills no memory.
#[derive(Debug)]
struct PartSender {
    sender: mpsc::Sender<(String, Vec<u8>)>,
    runtime: Handle,
}

impl Sink for PartSender {
    fn take(&self, content_type: &str, bytes: Vec<u8>, deadline: Instant) {
        let sent = self.sender.send((content_type.to_owned(), bytes));
        // As on Lambda, the function runs on without its client. After the deadline it has failed.
        _ = self.runtime.block_on(async { tokio::time::timeout_at(deadline.into(), sent).await });
    }
}

/// Holds its reservation until the client has read the last byte.
struct Answer {
    bytes: Vec<u8>,
    _held: (Held, Option<Reservation>),
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub async fn serve(daemon: &Arc<Daemon>, admitted: Admitted) -> Outcome<Response> {
    let Admitted { mut call, mut head, body, caller, held } = admitted;
    let is_anonymous = call.class == Class::Anonymous;
    let size = body.size_hint().upper().unwrap_or(u64::MAX).min(MAX_PAYLOAD_BYTES as u64);
    let crowded = || Failure::throttled("too many large requests without the secret are under way");
    let reservation = is_anonymous
        .then(|| daemon.anonymous.requests.reserve(size).ok_or_else(crowded))
        .transpose()?;
    let bytes = intake::read(body, daemon.settings.client_timeout()).await?;
    hops::strip(&mut head.headers);
    call.request.event = payload::event(&call, &head, &bytes, caller)?;
    drop(bytes);

    let (sender, mut parts) = mpsc::channel(2);
    call.request.sink = Some(Arc::new(PartSender { sender, runtime: Handle::current() }));
    let invoker = daemon.clone();
    let mut running = Box::pin(async move {
        let _reservation = reservation;
        invoker.invoke(call).await
    });
    let mut prelude = Prelude::default();
    let mut completed = None;
    // The parts end when the call is dropped.
    while let Some((content_type, bytes)) = tokio::select! {
        part = parts.recv() => part,
        result = &mut running, if completed.is_none() => {
            completed = Some(result);
            parts.recv().await
        }
    } {
        let Some(response) = prelude.push(&content_type, bytes)? else { continue };
        let end = async move {
            let _held = held;
            let completed = if let Some(completed) = completed { completed } else { running.await };
            // The connection breaks, which tells the client that the body is not whole.
            completed?.served.answer.map_err(|error| Failure::from(&error))
        };
        let rest = stream::poll_fn(move |cx| parts.poll_recv(cx)).map(|(_, bytes)| Ok(bytes));
        let body = |first| stream::iter([Ok(first)]).chain(rest).chain(end.into_stream());
        return Ok(response.map(|first| Body::from_stream(body(first))));
    }

    let served = if let Some(completed) = completed { completed } else { running.await }?.served;
    let result = served.answer.map_err(|error| Failure::from(&error))?;
    if prelude.has_begun() {
        return Err(Prelude::unfinished());
    }
    let (head, bytes) = payload::response(result)?.into_parts();
    let crowded = || {
        Failure::unavailable(
            "the function has run, but too many large answers are waiting to be read",
        )
    };
    let reservation = is_anonymous
        .then(|| daemon.anonymous.answers.reserve(bytes.len() as u64).ok_or_else(crowded));
    let body = Bytes::from_owner(Answer { bytes, _held: (held, reservation.transpose()?) });
    let response = Response::from_parts(head, Body::from(body));
    Ok((AppendHeaders(report(&served.timing)), response).into_response())
}
