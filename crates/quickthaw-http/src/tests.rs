//! Agents against a TLS server on loopback.

#![expect(deprecated, reason = "the server has the client's provider")]

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use ureq::{Agent, Error};

use crate::agent;
use crate::resolver::MAX_AGE;
use crate::resolver::tests::SYSTEM_LOOKUPS;

/// Set for the process in which the test really runs.
const DIR: &str = "QUICKTHAW_TEST_CERTIFICATE_DIR";

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{text}");
    text
}

/// Answers one request on each connection, with the kind of its handshake. Returns the port.
fn serve(dir: &Path) -> u16 {
    let certificate = CertificateDer::from_pem_file(dir.join("certificate")).unwrap();
    let key = PrivateKeyDer::from_pem_file(dir.join("key")).unwrap();
    let config =
        ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_no_client_auth().with_single_cert(vec![certificate], key)
            });
    let config = Arc::new(config.unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for socket in listener.incoming() {
            let session = ServerConnection::new(config.clone()).unwrap();
            let mut stream = StreamOwned::new(session, socket.unwrap());
            let mut lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
            if lines.any(|line| line.is_empty()) {
                let kind = format!("{:?}", stream.conn.handshake_kind().unwrap());
                let head = format!("Connection: close\r\nContent-Length: {}", kind.len());
                write!(stream, "HTTP/1.1 200 OK\r\n{head}\r\n\r\n{kind}").unwrap();
            }
        }
    });
    port
}

/// With a timeout of its own, like a request to a bucket.
fn get(agent: &Agent, url: &str, timeout: Duration) -> Result<String, Error> {
    let request = agent.get(url).config().timeout_global(Some(timeout)).build();
    request.call()?.into_body().read_to_string()
}

#[test]
fn a_process_has_one_lookup_one_load_of_certificates_and_one_full_handshake() {
    let Some(dir) = std::env::var_os(DIR) else { return rerun_with_a_certificate() };
    let dir = Path::new(&dir);
    let port = serve(dir);
    let url = format!("https://localhost:{port}/");
    let minute = Duration::from_secs(60);
    let fetch = |url: &str| get(&agent(|config| config), url, minute);
    let start = Instant::now();

    assert!(fetch(&url).unwrap_err().to_string().contains("No CA certificates"));
    std::fs::rename(dir.join("certificate"), dir.join("trusted")).unwrap();
    assert_eq!(fetch(&url).unwrap(), "Full");
    // Another load would find nothing to trust.
    std::fs::remove_file(dir.join("trusted")).unwrap();
    for _ in 0..8 {
        assert_eq!(fetch(&url).unwrap(), "Resumed");
    }
    let lookups = SYSTEM_LOOKUPS.load(Ordering::Relaxed);
    assert!((1..=1 + start.elapsed().as_secs() / MAX_AGE.as_secs()).contains(&lookups));

    let wrong_name = fetch(&format!("https://127.0.0.1:{port}/")).unwrap_err();
    assert!(wrong_name.to_string().contains("not valid for name"), "{wrong_name}");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", silent.local_addr().unwrap());
    let stalled = get(&agent(|config| config), &url, Duration::from_millis(100));
    assert!(matches!(stalled, Err(Error::Timeout(_))), "{stalled:?}");
}

/// What a process trusts comes from its environment, so the test needs a process of its own.
fn rerun_with_a_certificate() {
    let dir = tempfile::tempdir().unwrap();
    let request = "req -x509 -newkey ed25519 -noenc -keyout key -out certificate -subj /CN=test \
                   -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
    succeed(Command::new("openssl").args(request.split_whitespace()).current_dir(&dir));
    let report = succeed(
        Command::new(std::env::current_exe().unwrap())
            .arg("a_process_has_one_lookup")
            .env(DIR, dir.path())
            .env("SSL_CERT_FILE", dir.path().join("trusted"))
            .env_remove("SSL_CERT_DIR"),
    );
    assert!(report.contains("1 passed"), "{report}");
}
