//! HTTP connections to servers in guests. One is used again if the next request comes soon.

use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use quickthaw_functions::Dialer;
use quickthaw_sys::{OrLog, lock};
use tokio::net::UnixStream;

use crate::socket::MAX_HEAD_BYTES;

/// Common servers close an idle connection after 2 s or more, which would race with a request.
const MAX_IDLE: Duration = Duration::from_secs(1);

pub type Upstream = SendRequest<Body>;

#[derive(Debug, Default)]
pub struct Upstreams(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    idle: Vec<Idle>,
    has_sweeper: bool,
}

#[derive(Debug)]
struct Idle {
    guest: Weak<Dialer>,
    upstream: Upstream,
    since: Instant,
}

pub async fn connect(dialer: &Dialer) -> io::Result<Upstream> {
    let socket = dialer.connect()?;
    socket.set_nonblocking(true)?;
    let socket = TokioIo::new(UnixStream::from_std(socket)?);
    let mut builder = Builder::new();
    builder.preserve_header_case(true).max_buf_size(MAX_HEAD_BYTES);
    let (upstream, connection) = builder.handshake(socket).await.map_err(io::Error::other)?;
    tokio::spawn(async {
        connection.with_upgrades().await.or_log("finish a connection to a server")
    });
    Ok(upstream)
}

impl Upstreams {
    pub fn take(&self, dialer: &Arc<Dialer>) -> Option<Upstream> {
        let idle = &mut lock(&self.0).idle;
        let fits = |it: &Idle| {
            it.guest.as_ptr() == Arc::as_ptr(dialer)
                && it.upstream.is_ready()
                && it.since.elapsed() < MAX_IDLE
        };
        idle.iter().rposition(fits).map(|index| idle.remove(index).upstream)
    }

    pub fn keep(self: &Arc<Self>, dialer: &Arc<Dialer>, upstream: Upstream) {
        let mut state = lock(&self.0);
        state.idle.retain(|it| !it.upstream.is_closed());
        state.idle.push(Idle { guest: Arc::downgrade(dialer), upstream, since: Instant::now() });
        if !std::mem::replace(&mut state.has_sweeper, true) {
            tokio::spawn(self.clone().sweep());
        }
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(MAX_IDLE).await;
            let mut state = lock(&self.0);
            state.idle.retain(|it| it.since.elapsed() < MAX_IDLE);
            state.has_sweeper = !state.idle.is_empty();
            if !state.has_sweeper {
                return;
            }
        }
    }
}
