//! What operators look at: the status page, memory maps, metrics and readiness.

use std::fmt::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Extension, State};
use axum::http::{Version, header};
use axum::response::{Html, IntoResponse};
use prometheus_client::encoding::prometheus_text;
use quickthaw_functions::Start;
use quickthaw_functions::inspect::details;
use quickthaw_functions::pool::Held;
use quickthaw_html::STYLE;
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_store::Name;
use quickthaw_sys::procfs;

use super::{Named, Segment, Shared};
use crate::daemon::Daemon;
use crate::drain::Checker;
use crate::failure::{Failure, Outcome};
use crate::telemetry::Measure;

const STARTS: [Start; 3] = [Start::Warm, Start::Restore, Start::Boot];

/// The pages need no script and load nothing.
fn secured(page: String) -> impl IntoResponse {
    let policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page))
}

pub async fn ready(
    State(daemon): Shared,
    Extension(peer): Extension<SocketAddr>,
    version: Version,
) -> Outcome<&'static str> {
    let is_ready = daemon.drain.check(Checker { address: peer.ip(), version });
    if is_ready { Ok("ready\n") } else { Err(Failure::draining()) }
}

pub async fn memory_map(State(daemon): Shared, Segment(name): Named) -> Outcome<impl IntoResponse> {
    let page = daemon.blocking(move |daemon| {
        let version = daemon.registry.open(&name, None)?;
        version.complete()?;
        Ok(details(&version)?.html())
    });
    page.await.map(secured)
}

pub async fn page(State(daemon): Shared) -> Outcome<impl IntoResponse> {
    let page = daemon
        .blocking(|daemon| overview(daemon, &daemon.registry.names()?).map_err(Failure::internal));
    page.await.map(secured)
}

/// Only numbers and names go in, and a name holds nothing that HTML or a URL gives a meaning.
fn overview(daemon: &Arc<Daemon>, names: &[Name]) -> Result<String, fmt::Error> {
    let held = daemon.pool.held();
    let metrics = &daemon.telemetry.metrics;
    let (running, waiting) = daemon.gate.load();
    let events = daemon.events.pending();
    let mut page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <meta name=viewport content='width=device-width'><meta http-equiv=refresh content=10>\
         <title>Quickthaw</title><style>{STYLE}</style><h1>Quickthaw</h1>\
         <p>Requests running: {running}. In the queue: {waiting}. Events pending: {events}.</p>"
    );
    if names.is_empty() {
        return Ok(page + "<p>No functions are deployed.</p>");
    }
    page += "<table><thead><tr><th rowspan=2>Function<th rowspan=2 class=n>Version\
             <th rowspan=2 class=n>Warm VMs<th rowspan=2 class=n>Failed";
    for start in STARTS {
        write!(page, "<th colspan=3 style='text-align:center'>{}", start.name())?;
    }
    write!(page, "<tr>{}<tbody>", "<th class=n>calls<th class=n>p50<th class=n>p95".repeat(3))?;
    for name in names {
        let version = match daemon.registry.last_seen(name) {
            Ok(Some(published)) => published.current.to_string(),
            _ => "damaged".into(),
        };
        let warm = held.get(name).map_or(0, |held| held.guests);
        let failed = metrics.failures(name);
        write!(
            page,
            "<tr><td><a href='v1/functions/{name}/map'>{name}</a>\
             <td class=n>{version}<td class=n>{warm}<td class=n>{failed}"
        )?;
        for latency in STARTS.map(|start| metrics.latency(name, start)) {
            let Some(latency) = latency else {
                page += "<td class=n>0<td><td>";
                continue;
            };
            let [median, p95] = [latency.median, latency.p95].map(|time| time.as_secs_f64() * 1e3);
            write!(
                page,
                "<td class=n>{}<td class=n>{median:.1}<td class=n>{p95:.1}",
                latency.count
            )?;
        }
    }
    Ok(page
        + "</table><p>Times are milliseconds, over the last 100 calls of each kind. \
           A name leads to the function's memory map.</p>")
}

pub async fn metrics(State(daemon): Shared) -> Outcome<impl IntoResponse> {
    let text = daemon.blocking(|daemon| {
        let names = daemon.registry.names()?;
        let metrics = &daemon.telemetry.metrics;
        metrics.retain(&names);
        let mut measures = gauges(daemon, names.len());
        measures.extend(daemon.measures.0());
        metrics.render(measures).map_err(Failure::internal)
    });
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text.await?))
}

fn gauges(daemon: &Daemon, functions: usize) -> Vec<Measure> {
    let (running, waiting) = daemon.gate.load();
    let events = daemon.events.pending();
    let held = daemon.pool.held();
    let total = |of: fn(&Held) -> u64| held.values().map(of).sum();
    let resident = procfs::resident_pages(std::process::id()).unwrap_or(0) * PAGE_SIZE;
    let gauge = Measure::gauge;
    vec![
        gauge("functions", "Deployed functions.", functions as u64),
        gauge("running_invocations", "Invocations that have left the queue.", running as u64),
        gauge("queued_invocations", "Callers in the queue.", waiting as u64),
        gauge("pending_events", "Accepted events that are not done.", events as u64),
        gauge("warm_vms", "Idle guests.", total(|held| held.guests as u64)),
        gauge("warm_bytes", "The memory of idle guests.", total(|held| held.guest_mib << 20)),
        gauge("spare_vmms", "VMMs started ahead of need.", total(|held| held.spares as u64)),
        gauge("resident_bytes", "The daemon's own memory.", resident),
    ]
}
