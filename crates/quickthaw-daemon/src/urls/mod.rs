//! Functions' URLs: who may call one, and what a caller is told when it fails.

mod address;
mod browser;
mod handler;
pub mod hops;
pub mod payload;
pub mod prefix;
mod proxy;
mod upload;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::uri::PathAndQuery;
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use quickthaw_functions::Event;
use quickthaw_store::{Cors, Name, Qualifier};

pub use self::address::Address;
use crate::access::intake::Intake;
use crate::access::{Credential, FETCH_DESTINATION, unauthorized};
use crate::anonymous::AnonymousPermit;
use crate::call::{Call, Callee, Parent, REQUEST_ID, trace_id};
use crate::daemon::Daemon;
use crate::drain::Work;
use crate::failure::{Failure, Outcome};
use crate::gate::Class;

/// A request that may go to its function.
#[derive(Debug)]
struct Admitted {
    /// Its event is still empty.
    call: Call,
    /// As the function is to see it.
    head: Parts,
    body: Body,
    caller: IpAddr,
    held: Held,
}

/// What a request holds until its answer has ended.
#[derive(Debug)]
struct Held {
    _work: Work,
    _anonymous: Option<AnonymousPermit>,
}

/// What is known of a request even if it fails.
#[derive(Debug, Default)]
struct Context {
    is_trusted: bool,
    cors: Option<Cors>,
    request_id: Option<String>,
}

/// What a URL's settings make of a request.
#[derive(Debug)]
enum Decision {
    /// The CORS settings answer it.
    Preflight,
    Call(Callee),
    Refuse(Failure),
}

pub async fn answer(
    daemon: &Arc<Daemon>,
    address: Address,
    peer: SocketAddr,
    request: Request,
) -> Response {
    if let Some(redirect) = browser::redirect_to_folder(&request, &address) {
        return redirect;
    }
    let origin = request.headers().get(header::ORIGIN).cloned();
    let host = request.headers().get(header::HOST).cloned();
    let has_destination = request.headers().contains_key(FETCH_DESTINATION);
    let mut context = Context::default();
    let mut response = match serve(daemon, &address, peer, request, &mut context).await {
        Ok(response) => response,
        Err(failure) => refusal(failure, &context),
    };
    let headers = response.headers_mut();
    if let Some(id) = context.request_id.and_then(|id| HeaderValue::try_from(id).ok()) {
        headers.insert(REQUEST_ID, id);
    }
    if let Some((cors, origin)) = context.cors.zip(origin) {
        browser::allow_origin(&cors, origin, headers);
    }
    if !address.prefix.is_empty() {
        prefix::keep_below(&address.prefix, host.as_ref(), headers);
        browser::confine(headers, has_destination);
    }
    response
}

async fn serve(
    daemon: &Arc<Daemon>,
    address: &Address,
    peer: SocketAddr,
    request: Request,
    context: &mut Context,
) -> Outcome<Response> {
    let received = Instant::now();
    let work = daemon.drain.admit().ok_or_else(Failure::draining)?;
    let name =
        address.name.clone().ok_or_else(|| Failure::not_found("that is no function's name"))?;
    let (mut head, mut body) = request.into_parts();
    let credential =
        head.headers.get(header::AUTHORIZATION).and_then(|it| daemon.access.credential(it));
    // A browser adds its login to any page's requests, so that opens no function.
    let is_trusted = credential.is_some_and(|credential| credential != Credential::Login);
    let anonymous = (!is_trusted).then(|| daemon.anonymous.admit(&name)).transpose();
    let anonymous = anonymous.inspect_err(|_| daemon.telemetry.metrics.count_refusal())?;
    if is_trusted {
        let admitted = daemon.access.admit(&mut head, body, Intake::Streamed).await;
        body = admitted.inspect_err(|_| daemon.telemetry.metrics.count_refusal())?;
    }
    context.is_trusted = is_trusted;

    let qualifier = address.qualifier.clone();
    let is_preflight = browser::is_preflight(&head);
    let decided =
        daemon.blocking(move |daemon| decide(daemon, &name, &qualifier, is_trusted, is_preflight));
    let (cors, decision) = decided.await?;
    context.cors = cors;
    let callee = match decision {
        Decision::Preflight => {
            return Ok(browser::answer_preflight(context.cors.as_ref(), &head.headers));
        }
        Decision::Call(callee) => callee,
        Decision::Refuse(failure) => return Err(failure),
    };
    if head.method == Method::CONNECT || !head.uri.path().starts_with('/') {
        return Err(Failure::unreadable("the request's target is not a path"));
    }
    let request = quickthaw_functions::Request {
        trace_id: trace_id(&head.headers),
        qualifier: address.qualifier.clone(),
        ..quickthaw_functions::Request::new(Event::default())
    };
    context.request_id = Some(request.id.clone());
    let class = if is_trusted { Class::Caller } else { Class::Anonymous };
    let call = Call { class, ..Call::new(callee, request, received, Parent::of(&head.headers)) };

    daemon.access.remove_credentials(&mut head.headers);
    let is_trusted_proxy = |address| daemon.settings.is_trusted_proxy(address);
    let caller = hops::forward(&mut head.headers, peer, &address.prefix, is_trusted_proxy);
    head.uri = without_prefix(&head.uri, &address.prefix)?;
    let is_server = call.version.manifest.config.is_server();
    let admitted =
        Admitted { call, head, body, caller, held: Held { _work: work, _anonymous: anonymous } };
    if is_server {
        proxy::serve(daemon, admitted).await
    } else {
        handler::serve(daemon, admitted).await
    }
}

/// Also returns the URL's CORS settings, which a refusal needs too. An anonymous caller cannot tell
/// a private function from none.
fn decide(
    daemon: &Daemon,
    name: &Name,
    qualifier: &Qualifier,
    is_trusted: bool,
    is_preflight: bool,
) -> Outcome<(Option<Cors>, Decision)> {
    let head = daemon.head(name, qualifier)?;
    let url = head.properties.urls.get(&qualifier.key());
    let cors = url.and_then(|url| url.cors.clone());
    if is_preflight && cors.is_some() {
        return Ok((cors, Decision::Preflight));
    }
    let is_open = match head.is_url_public(qualifier) {
        _ if is_trusted => true,
        Some(is_public) => is_public,
        None => daemon.pool.manifest(&head, name)?.config.public,
    };
    if !is_open {
        daemon.telemetry.metrics.count_refusal();
        return Ok((cors, Decision::Refuse(unauthorized())));
    }
    Ok((cors, daemon.find_in(&head, name, qualifier).map_or_else(Decision::Refuse, Decision::Call)))
}

fn without_prefix(uri: &Uri, prefix: &str) -> Outcome<Uri> {
    let rest = uri.path_and_query().and_then(|it| it.as_str().strip_prefix(prefix)).unwrap_or("");
    let slash = if rest.starts_with('/') { "" } else { "/" };
    PathAndQuery::try_from(format!("{slash}{rest}")).map(Uri::from).map_err(Failure::unreadable)
}

/// What the function or the host has got wrong is not for anonymous callers to read.
fn refusal(mut failure: Failure, context: &Context) -> Response {
    let status = failure.status;
    let is_private =
        [StatusCode::CONFLICT, StatusCode::INTERNAL_SERVER_ERROR, StatusCode::BAD_GATEWAY];
    if !context.is_trusted && is_private.contains(&status) {
        tracing::warn!(request_id = context.request_id, cause = %failure, "a URL has failed");
        failure.message = "the function could not answer; the daemon's log has the cause".into();
        failure = failure.with_hint(None);
    }
    let mut response = failure.into_response();
    if status == StatusCode::UNAUTHORIZED {
        // A browser must not ask for the secret here.
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
