//! TLS with one configuration for the whole process.
//!
//! ureq's own connector builds a configuration for each connection of a request that has its own
//! timeout. That reads every certificate of the system again, and forgets the sessions to resume.

use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex};

use quickthaw_sys::lock;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use rustls_platform_verifier::BuilderVerifierExt;
use ureq::Error;
use ureq::unversioned::transport::time::{Duration, Instant};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport,
    TransportAdapter,
};

/// Builds the configuration on first use. A failure is not kept, so the next connection tries again.
#[expect(deprecated, reason = "the successor to `ring` brings minutes of C and assembly to build")]
fn shared_config() -> Result<Arc<ClientConfig>, rustls::Error> {
    static CONFIG: Mutex<Option<Arc<ClientConfig>>> = Mutex::new(None);
    let mut shared = lock(&CONFIG);
    if let Some(config) = &*shared {
        return Ok(config.clone());
    }
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_platform_verifier()?
        .with_no_client_auth();
    Ok(shared.insert(Arc::new(config)).clone())
}

#[derive(Debug)]
pub struct TlsConnector;

impl<Tcp: Transport> Connector<Tcp> for TlsConnector {
    type Out = Either<Tcp, TlsTransport<Tcp>>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        tcp: Option<Tcp>,
    ) -> Result<Option<Self::Out>, Error> {
        match tcp {
            Some(tcp) if details.needs_tls() => Ok(Some(Either::B(handshake(details, tcp)?))),
            plain => Ok(plain.map(Either::A)),
        }
    }
}

fn handshake<Tcp: Transport>(
    details: &ConnectionDetails,
    tcp: Tcp,
) -> io::Result<TlsTransport<Tcp>> {
    // A URL has an IPv6 address in brackets.
    let host = details.uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let config = shared_config().map_err(io::Error::other)?;
    let mut session = ClientConnection::new(config, name).map_err(io::Error::other)?;

    // Connecting has used some of the time that both have together.
    let mut timeout = details.timeout;
    if let (Duration::Exact(time), Instant::Exact(start)) = (timeout.after, details.now) {
        timeout.after = time.saturating_sub(start.elapsed()).into();
    }
    let mut socket = TransportAdapter::new(tcp, details.current_time.clone());
    socket.set_timeout(timeout);
    session.complete_io(&mut socket)?;
    let buffers =
        LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
    Ok(TlsTransport { stream: StreamOwned::new(session, socket), buffers })
}

pub struct TlsTransport<Tcp: Transport> {
    stream: StreamOwned<ClientConnection, TransportAdapter<Tcp>>,
    buffers: LazyBuffers,
}

impl<Tcp: Transport> std::fmt::Debug for TlsTransport<Tcp> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("TlsTransport").field(&self.stream.sock.inner()).finish()
    }
}

impl<Tcp: Transport> Transport for TlsTransport<Tcp> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..length])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let length = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
