//! Connections: how many, how slow, and how they end.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::daemon::Daemon;
use crate::settings::seconds;
use crate::{Error, Result, delivery, routes};

/// Further clients wait in the kernel's backlog.
pub const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD_BYTES: usize = 64 << 10;

/// How long a connection that is closing gets for its last bytes.
const LINGER: Duration = Duration::from_secs(2);

pub async fn run(daemon: &Arc<Daemon>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut signalled = async || {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    let wanted = daemon.settings.listen;
    let listener = TcpListener::bind(wanted).await.map_err(|error| Error::Listen(wanted, error))?;
    let address = listener.local_addr()?;
    tracing::info!(%address, "listening");
    if !address.ip().is_loopback() {
        tracing::warn!("this is plain HTTP: beyond a trusted network, put a TLS proxy in front");
    }
    delivery::resume(daemon);

    let closing = watch::Sender::new(());
    let stopped = async {
        signalled().await;
        tracing::info!("draining");
        tokio::select! {
            () = daemon.drain() => {}
            () = signalled() => tracing::warn!("stopping at once, on a second signal"),
            () = sleep(seconds(daemon.settings.drain_seconds)) => {
                tracing::warn!("stopping with work unfinished, since the time to drain is over");
            }
        }
    };
    tokio::select! { () = accept(listener, daemon, &closing) => {}, () = stopped => {} }
    closing.send_replace(());
    timeout(LINGER, closing.closed()).await.ok();
    Ok(())
}

async fn accept(listener: TcpListener, daemon: &Arc<Daemon>, closing: &watch::Sender<()>) {
    let (router, places) = (routes::router(daemon), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let patience = daemon.settings.patience();
                let conversation = converse(stream, router.clone(), patience, closing.subscribe());
                tokio::spawn(async move {
                    conversation.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(
    mut stream: TcpStream,
    router: Router,
    patience: Duration,
    mut closing: watch::Receiver<()>,
) {
    stream.set_nodelay(true).ok();
    // Ends the connection of a client that has stopped reading its answer.
    let milliseconds = patience.as_millis().try_into().unwrap_or(u32::MAX);
    rustix::net::sockopt::set_tcp_user_timeout(&stream, milliseconds).ok();
    {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(patience)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(router));
        tokio::pin!(connection);
        tokio::select! {
            _ = &mut connection => {}
            _ = closing.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await.ok();
            }
        }
    }
    drop(closing);
    // Closing with a refused body unread would reset the connection, and the refusal would be lost.
    stream.shutdown().await.ok();
    let mut discarded = vec![0; 16 << 10];
    let discard = async { while stream.read(&mut discarded).await.is_ok_and(|count| count > 0) {} };
    timeout(LINGER, discard).await.ok();
}
