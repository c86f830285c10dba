//! Connections: how many, how slow, and how they end.

use std::convert::Infallible;
use std::io;
use std::iter::zip;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use quickthaw_sys::OrLog;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::daemon::Daemon;
use crate::error::{Error, Result};
use crate::failure::Failure;
use crate::settings::seconds;
use crate::socket::{MAX_HEAD_BYTES, RawHead, Socket};
use crate::{delivery, routes, urls};

/// For each listener. Further clients wait in the kernel's backlog.
pub const MAX_CONNECTIONS: usize = 1024;

/// How long a connection that is closing gets for its last bytes.
const LINGER: Duration = Duration::from_secs(2);
/// How long packets that are on their way get to arrive. Far more than a data centre needs.
const ROUND_TRIP: Duration = Duration::from_millis(100);

pub async fn run(daemon: &Arc<Daemon>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut signalled = async || {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    let urls = match daemon.settings.url_listen {
        Some(address) => Some(Server::bind(daemon, address.0, routes::url_router(daemon)).await?),
        None => None,
    };
    let main = Server::bind(daemon, daemon.settings.listen.0, routes::router(daemon)).await?;
    if let Some((_, listener)) = &urls {
        tracing::info!(address = %listener.local_addr()?, "serving functions' URLs");
    }
    let address = main.1.local_addr()?;
    tracing::info!(%address, "listening");
    if !address.ip().is_loopback() {
        tracing::warn!("this is plain HTTP: beyond a trusted network, put a TLS proxy in front");
    }
    delivery::resume(daemon);

    let (servers, listeners): (Vec<_>, Vec<_>) = [main].into_iter().chain(urls).unzip();
    let accept = zip(&servers, &listeners).map(|(it, listener)| it.accept(listener));
    tokio::select! { _ = join_all(accept) => {}, () = signalled() => {} }
    tracing::info!("draining");
    let limit = seconds(daemon.settings.drain_seconds);
    let close_connections = || {
        tracing::info!("closing connections");
        join_all(servers.iter().map(Server::close_connections))
    };
    let drained = async {
        let accept = zip(&servers, &listeners).map(|(it, listener)| it.accept(listener));
        // The other half is for the work that came last.
        tokio::select! { _ = join_all(accept) => {}, () = daemon.drain.run(limit / 2) => {} }
        join_all(zip(&servers, listeners).map(|(it, listener)| it.close_listener(listener))).await;
        close_connections().await;
        daemon.drain.finish().await;
    };
    tokio::select! {
        () = drained => return Ok(()),
        () = signalled() => tracing::warn!("stopping at once, on a second signal"),
        () = sleep(limit) => {
            tracing::warn!("stopping with work unfinished, since the time to drain is over");
        }
    }
    timeout(LINGER, close_connections()).await.or_log("close every connection");
    Ok(())
}

struct Server {
    daemon: Arc<Daemon>,
    router: Router,
    places: Arc<Semaphore>,
    /// Turns true at the end. Each connection holds a receiver.
    closing: watch::Sender<bool>,
}

impl Server {
    async fn bind(
        daemon: &Arc<Daemon>,
        address: SocketAddr,
        router: Router,
    ) -> Result<(Self, TcpListener)> {
        let listener = TcpListener::bind(address).await.map_err(|it| Error::Listen(address, it))?;
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Ok((
            Self { daemon: daemon.clone(), router, places, closing: watch::Sender::new(false) },
            listener,
        ))
    }

    /// It never ends by itself.
    async fn accept(&self, listener: &TcpListener) {
        while let Ok(place) = self.places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => self.serve(stream, peer, Some(place)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Closing a listener resets the connections in its backlog, whose clients cannot tell whether
    /// their request ran. So new ones are plainly refused first.
    async fn close_listener(&self, listener: TcpListener) {
        refuse_new_connections(&SockRef::from(&listener)).or_log("keep new connections out");
        tokio::select! { () = self.accept(&listener) => {}, () = sleep(ROUND_TRIP) => {} }
        self.accept_backlog(listener).or_log("empty the listener's backlog");
    }

    /// Goes past [`MAX_CONNECTIONS`], by at most as many again.
    fn accept_backlog(&self, listener: TcpListener) -> io::Result<()> {
        let listener = listener.into_std()?;
        for _ in 0..MAX_CONNECTIONS {
            let (stream, peer) = match listener.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                accepted => accepted?,
            };
            stream.set_nonblocking(true)?;
            self.serve(TcpStream::from_std(stream)?, peer, None);
        }
        Ok(())
    }

    async fn close_connections(&self) {
        self.closing.send_replace(true);
        self.closing.closed().await;
    }

    fn serve(&self, stream: TcpStream, peer: SocketAddr, place: Option<OwnedSemaphorePermit>) {
        let connection = Connection {
            daemon: self.daemon.clone(),
            router: TowerToHyperService::new(self.router.clone()),
            peer,
            closing: self.closing.subscribe(),
            places: self.places.clone(),
            is_used: AtomicBool::new(false),
            head: RawHead::default(),
        };
        tokio::spawn(async move {
            connection.tune(&stream);
            let (socket, returned) = Socket::lend(stream, connection.head.clone());
            connection.serve_http(socket).await;
            if let Ok(stream) = returned.await {
                connection.linger(stream).await;
            }
            drop(place);
        });
    }
}

struct Connection {
    daemon: Arc<Daemon>,
    router: TowerToHyperService<Router>,
    peer: SocketAddr,
    closing: watch::Receiver<bool>,
    places: Arc<Semaphore>,
    /// Whether a request has come.
    is_used: AtomicBool,
    head: RawHead,
}

impl Connection {
    fn tune(&self, stream: &TcpStream) {
        let client_timeout = self.daemon.settings.client_timeout();
        stream.set_nodelay(true).or_log("set TCP_NODELAY");
        // Ends the connection of a client that has stopped reading its answer.
        let milliseconds = client_timeout.as_millis().try_into().unwrap_or(u32::MAX);
        rustix::net::sockopt::set_tcp_user_timeout(stream, milliseconds)
            .or_log("set TCP_USER_TIMEOUT");
        // Ends a quiet stream whose client has vanished.
        let probes = TcpKeepalive::new().with_time(client_timeout).with_interval(client_timeout);
        SockRef::from(stream).set_tcp_keepalive(&probes).or_log("set SO_KEEPALIVE");
    }

    async fn serve_http(&self, socket: Socket) {
        let mut http = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.daemon.settings.client_timeout())
                .preserve_header_case(true)
                .max_buf_size(MAX_HEAD_BYTES)
                // One read may overfill the buffer, so its size alone does not limit a head.
                .max_header_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(socket), service_fn(|request| self.answer(request)))
                .with_upgrades()
        );
        let ended = tokio::select! {
            biased;
            ended = &mut http => ended,
            () = self.await_closing() => {
                // Hyper would wait for the rest of a first head, however slowly it comes.
                if !self.is_used.load(Ordering::Relaxed) {
                    return;
                }
                http.as_mut().graceful_shutdown();
                http.await
            }
        };
        ended.or_log("finish a connection");
    }

    async fn answer(
        &self,
        mut request: Request<Incoming>,
    ) -> std::result::Result<Response, Infallible> {
        self.is_used.store(true, Ordering::Relaxed);
        request.extensions_mut().insert(self.peer);
        let is_chunked = request.headers().contains_key(header::TRANSFER_ENCODING);
        let address = urls::Address::of(&request, &self.daemon.settings.url_domain);
        // Idle connections to functions' URLs must not keep others out.
        let is_crowded = address.is_some() && self.places.available_permits() < MAX_CONNECTIONS / 4;
        let mut response = match address {
            _ if is_chunked && self.head.has_length() => {
                Failure::unreadable("the request has both Content-Length and Transfer-Encoding")
                    .into_response()
            }
            Some(address) => {
                urls::answer(&self.daemon, address, self.peer, request.map(Body::new)).await
            }
            None => match urls::prefix::redirect_from_page(&request) {
                Some(redirect) => redirect,
                None => self.router.call(request).await?,
            },
        };
        // Closing an idle connection races with its next request. Closing with an answer does not.
        if (self.daemon.drain.has_begun() || is_crowded) && !response.status().is_informational() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    /// Closing with a refused body unread would reset the connection, and the refusal would be lost.
    async fn linger(&self, mut stream: TcpStream) {
        // This fails only if the client is gone.
        _ = stream.shutdown().await;
        let mut discarded = vec![0; 16 << 10];
        let discard = async {
            loop {
                tokio::select! {
                    biased;
                    read = stream.read(&mut discarded) => if !matches!(read, Ok(1..)) { break },
                    () = self.await_closing() => break,
                }
            }
        };
        timeout(LINGER, discard).await.or_log("wait for a client to hang up");
    }

    /// Ends a round trip after the server has begun to close.
    async fn await_closing(&self) {
        // This fails only if the server is gone, which means the same.
        _ = self.closing.clone().wait_for(|&is_closing| is_closing).await;
        sleep(ROUND_TRIP).await;
    }
}

/// Binds `listener` to a device that does not exist. Handshakes that have begun still end in its
/// backlog. A packet filter would do too, but newer kernels allow that only with `CAP_NET_ADMIN`.
fn refuse_new_connections(listener: &SockRef<'_>) -> io::Result<()> {
    // On Linux this is the same call for IPv6.
    listener.bind_device_by_index_v4(NonZeroU32::new(i32::MAX.cast_unsigned()))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn new_connections_are_refused_and_the_backlog_is_spared() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let mut early = TcpStream::connect(address).unwrap();
        refuse_new_connections(&SockRef::from(&listener)).unwrap();
        let late = TcpStream::connect(address);
        assert_eq!(late.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);

        early.write_all(b"request").unwrap();
        let mut request = [0; 7];
        listener.accept().unwrap().0.read_exact(&mut request).unwrap();
        assert_eq!(&request, b"request");
    }
}
