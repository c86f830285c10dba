//! Passes a request to a server in a guest, and its answer back. Bodies are never held.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, Version, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use quickthaw_functions::pool::{Served, Visit};
use quickthaw_functions::{Dialer, Event, FunctionError, Phase, Start, Timing};
use quickthaw_sys::{OrLog, explain};
use serde_json::json;

use super::upload::{Progress, Upload};
use super::{Admitted, Held, hops};
use crate::call::{Call, Record, report};
use crate::clones::{Seat, Started};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::gate::{Need, Permit};
use crate::upstream::{self, Upstream};

pub async fn serve(daemon: &Arc<Daemon>, admitted: Admitted) -> Outcome<Response> {
    let Admitted { call, mut head, body, held, .. } = admitted;
    let upgrade = prepare(&mut head, &body)?;
    let (upload, progress) = Upload::new(body, daemon.settings.client_timeout())?;
    let permit = daemon.permit(call.ticket(Need::Request)).await?;
    let (mut place, started) = take_place(daemon, &call).await.inspect_err(|failure| {
        if failure.status != StatusCode::TOO_MANY_REQUESTS {
            daemon.telemetry.metrics.count(call.version.name(), "not_started");
        }
    })?;
    let Started { dialer, grace, mut timing } = started;
    let began = Instant::now();
    let dequeued = timing.phases.first().map_or(began, |first| first.start.max(call.received));
    timing.phases.insert(0, Phase { name: "queue", start: call.received, end: dequeued });

    let is_first = !matches!(&place, Place::Clone(seat) if !seat.is_first);
    let is_new_guest = is_first && timing.start != Start::Warm;
    let event = (is_new_guest && upgrade.is_none()).then(|| repeatable(&head)).flatten();
    let limit = call.version.manifest.config.timeout() + grace;
    let answered = tokio::select! {
        sent = send(daemon, &dialer, head, upload) => sent.and_then(|it| check(it, upgrade.is_some())),
        () = progress.stalled_for(limit) => Err(timeout(&dialer, limit)),
    };
    timing.push(Phase::since(Timing::EXECUTE, began));
    let answered = match answered {
        Err(error) => Err(blame(daemon, &dialer, &progress, error).await?),
        answered => answered,
    };
    let answer = match &answered {
        Ok((response, _)) if !response.status().is_server_error() => Ok(Vec::new()),
        Ok((response, _)) => Err(FunctionError::recoverable(
            "Server.Error",
            format!("it answered {}", response.status()),
        )),
        Err(error) => Err(error.clone()),
    };
    let served = Served { answer, timing };
    let whole = Phase::since("invoke", call.received);
    daemon.telemetry.record(&Record { call: &call, served: &served, whole, log: "" });
    let (response, upstream) = answered.map_err(|error| Failure::from(&error))?;
    if is_new_guest {
        let start = served.timing.start;
        let event = event.filter(|_| served.answer.is_ok());
        let noted = daemon.blocking(move |_| {
            match &place {
                Place::Clone(seat) => seat.note_first_answer(start, event.as_ref()),
                Place::Resident(visit) => {
                    event.into_iter().for_each(|it| visit.note_first_request(it))
                }
            }
            Ok(place)
        });
        place = noted.await?;
    }
    let source = Source {
        daemon: daemon.clone(),
        dialer,
        upstream,
        _place: place,
        _permit: permit,
        _held: held,
    };
    Ok((AppendHeaders(report(&served.timing)), pass_back(response, upgrade, source))
        .into_response())
}

/// A request's place in a guest.
enum Place {
    Clone(Seat),
    /// In the one guest of a server with a volume.
    Resident(Visit),
}

async fn take_place(daemon: &Arc<Daemon>, call: &Call) -> Outcome<(Place, Started)> {
    if !call.version.manifest.has_volume() {
        let permit = daemon.permit(call.ticket(Need::Guest));
        let (seat, started) = daemon.clones.take_seat(&call.version, permit).await?;
        return Ok((Place::Clone(seat), started));
    }
    let visit = match daemon.pool.visit_running(&call.version) {
        Some(visit) => visit,
        None => {
            let (version, qualifier) = (call.version.clone(), call.request.qualifier.clone());
            daemon.blocking(move |daemon| Ok(daemon.pool.visit(&version, &qualifier)?)).await?
        }
    };
    let started = Started {
        dialer: visit.dialer.clone(),
        grace: Duration::ZERO,
        timing: visit.timing.clone(),
    };
    Ok((Place::Resident(visit), started))
}

/// Makes the head fit for the next hop. Returns the client's side of a WebSocket, if it wants one.
fn prepare(head: &mut Parts, body: &Body) -> Outcome<Option<OnUpgrade>> {
    let headers = &mut head.headers;
    if !hops::has_known_coding(headers) {
        return Err(Failure::unreadable("the only Transfer-Encoding is chunked"));
    }
    let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| hops::is_websocket(headers));
    hops::strip(headers);
    // Hyper has met that expectation itself.
    headers.remove(header::EXPECT);
    if upgrade.is_some() {
        hops::add_websocket(headers);
    }
    if body.size_hint().exact().is_none() {
        headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    head.version = Version::HTTP_11;
    Ok(upgrade)
}

/// A request that a recorded clone may get once more.
fn repeatable(head: &Parts) -> Option<Event> {
    let event = json!({ "path": head.uri.path_and_query()?.as_str() }).to_string();
    Event::read("the request", event.as_bytes()).ok().filter(|_| head.method == Method::GET)
}

type Answered = (Response<Incoming>, Upstream);

fn unusable(cause: impl std::fmt::Display) -> FunctionError {
    FunctionError::recoverable("Server.Error", format!("its answer is unusable: {cause}"))
}

async fn send(
    daemon: &Daemon,
    dialer: &Arc<Dialer>,
    head: Parts,
    upload: Upload,
) -> Result<Answered, FunctionError> {
    let is_repeatable = head.method.is_idempotent() && upload.is_end_stream();
    let mut request = Request::from_parts(head, Body::new(upload));
    // The server may be closing an idle connection just now.
    if let Some(mut upstream) = daemon.upstreams.take(dialer) {
        let (head, body) = request.into_parts();
        let copy = is_repeatable.then(|| Request::from_parts(head.clone(), Body::empty()));
        request = match upstream.try_send_request(Request::from_parts(head, body)).await {
            Ok(response) => return Ok((response, upstream)),
            Err(mut error) => {
                let copy = copy.filter(|_| !error.error().is_parse());
                error.take_message().or(copy).ok_or_else(|| unusable(explain(error.error())))?
            }
        };
    }
    let mut upstream =
        upstream::connect(dialer).await.map_err(|error| unusable(explain(&error)))?;
    let response =
        upstream.send_request(request).await.map_err(|error| unusable(explain(&error)))?;
    Ok((response, upstream))
}

fn check(answered: Answered, wants_upgrade: bool) -> Result<Answered, FunctionError> {
    let (response, _) = &answered;
    if response.status().is_informational()
        && !(wants_upgrade && hops::is_websocket(response.headers()))
    {
        return Err(unusable("it switches to a protocol that was not asked for"));
    }
    if !hops::has_known_coding(response.headers()) {
        return Err(unusable("its Transfer-Encoding is not chunked"));
    }
    Ok(answered)
}

/// The guest may hang as a whole, so later requests go to another.
fn timeout(dialer: &Dialer, limit: Duration) -> FunctionError {
    let error = FunctionError::timeout(limit, " without the start of an answer");
    dialer.mark_failed(error.clone());
    error
}

/// Finds the first cause of `error`. If that is the client, it is returned as a failure.
async fn blame(
    daemon: &Arc<Daemon>,
    dialer: &Arc<Dialer>,
    progress: &Progress,
    error: FunctionError,
) -> Outcome<FunctionError> {
    progress.failure().map_or(Ok(()), Err)?;
    let dialer = dialer.clone();
    let cause = move || dialer.await_failure().filter(|cause| !cause.is_timeout()).cloned();
    daemon.blocking(move |_| Ok(cause().unwrap_or(error))).await
}

/// Where an answer comes from, and what its request holds until it has ended.
struct Source {
    daemon: Arc<Daemon>,
    dialer: Arc<Dialer>,
    upstream: Upstream,
    _place: Place,
    _permit: Permit,
    _held: Held,
}

fn pass_back(
    mut response: Response<Incoming>,
    upgrade: Option<OnUpgrade>,
    source: Source,
) -> Response {
    hops::strip(response.headers_mut());
    *response.version_mut() = Version::HTTP_11;
    if let Some(client) = upgrade.filter(|_| response.status().is_informational()) {
        hops::add_websocket(response.headers_mut());
        tokio::spawn(splice(client, hyper::upgrade::on(&mut response), source));
        return response.map(|_| Body::empty());
    }
    response.map(|body| {
        let mut download = Download { body, source: Some(source) };
        download.finish_if(download.is_end_stream());
        Body::new(download)
    })
}

/// A WebSocket has no use for half a connection, so it ends when either side does.
async fn splice(client: OnUpgrade, server: OnUpgrade, _source: Source) {
    let Some((client, server)) = tokio::try_join!(client, server).or_log("open a WebSocket") else {
        return;
    };
    let (mut from_client, mut to_client) = tokio::io::split(TokioIo::new(client));
    let (mut from_server, mut to_server) = tokio::io::split(TokioIo::new(server));
    let ended = tokio::select! {
        ended = tokio::io::copy(&mut from_client, &mut to_server) => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended,
    };
    ended.or_log("carry a WebSocket");
}

/// An answer's body. If the server dies in it, the client's connection breaks.
struct Download {
    body: Incoming,
    source: Option<Source>,
}

impl Download {
    /// The place is freed before the client has the last byte, so that its next request finds it.
    fn finish_if(&mut self, is_whole: bool) {
        if let Some(source) = self.source.take_if(|_| is_whole) {
            source.daemon.upstreams.keep(&source.dialer, source.upstream);
        }
    }
}

impl HttpBody for Download {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Outcome<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose();
        let frame = frame.map_err(|error| Failure::from(&unusable(explain(&error))));
        let is_whole = frame.as_ref().is_ok_and(|frame| frame.is_none() || self.is_end_stream());
        self.finish_if(is_whole);
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
