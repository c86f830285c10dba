//! What a function's processes send to the guest agent.
#![allow(dead_code, reason = "only the agent's parsers are used here")]

#[path = "../../crates/quickthaw-guest/src/chunked.rs"]
pub mod chunked;
#[path = "../../crates/quickthaw-guest/src/extensions.rs"]
pub mod extensions;
#[path = "../../crates/quickthaw-guest/src/hooks.rs"]
pub mod hooks;
#[path = "../../crates/quickthaw-guest/src/http.rs"]
pub mod http;
#[path = "../../crates/quickthaw-guest/src/runtime_api.rs"]
pub mod runtime_api;
#[path = "../../crates/quickthaw-guest/src/telemetry.rs"]
pub mod telemetry;

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use quickthaw_protocol::{Invocation, ToHost};

use self::extensions::Extensions;
use self::hooks::Hooks;
use self::http::{Arrival, Connection};
use self::runtime_api::{Outcome, RuntimeApi};
use crate::Target;

fn connect() -> (UnixStream, Connection) {
    let (client, agent) = UnixStream::pair().expect("there are descriptors");
    agent.set_nonblocking(true).expect("it is a socket");
    (client, Connection::new(OwnedFd::from(agent).into()))
}

/// The bodies that the agent finds in `bytes` when they arrive `step` at a time.
fn bodies(bytes: &[u8], step: usize) -> Vec<u8> {
    let (mut client, mut connection) = connect();
    let mut arrivals = Vec::new();
    for piece in bytes.chunks(step) {
        client.write_all(piece).expect("a piece fits the socket");
        if connection.read(&mut arrivals).is_none() {
            break;
        }
    }
    let body = |arrival| match arrival {
        Arrival::Request(request) => request.body.unwrap_or_default(),
        Arrival::Part { bytes, .. } => bytes,
    };
    arrivals.into_iter().flat_map(body).collect()
}

pub const FRAMING: Target = Target {
    name: "runtime-api",
    seed: || {
        b"POST /a HTTP/1.1\r\nLambda-Runtime-Function-Response-Mode: streaming\r\n\
        Transfer-Encoding: chunked\r\n\r\n1\r\nh\r\n0\r\nA: b\r\n\r\n\
        POST /b HTTP/1.1\r\nContent-Length: 1\r\n\r\ni"
            .into()
    },
    check: |bytes| {
        let (whole, split) = (bodies(bytes, 1024), bodies(bytes, 7));
        // Before malformed bytes, smaller pieces may get further.
        assert!(whole.starts_with(&split) || split.starts_with(&whole), "the split changed a body");
        whole.len() > 1
    },
};

/// Calls of the Runtime, Extensions, Telemetry and hooks APIs, while one event waits.
pub const CALLS: Target = Target {
    name: "agent-calls",
    seed: || {
        b"POST /2020-01-01/extension/register HTTP/1.1\r\nLambda-Extension-Name: e\r\n\
        Content-Length: 21\r\n\r\n{\"events\":[\"INVOKE\"]}\
        PUT /2022-07-01/telemetry HTTP/1.1\r\n\
        Lambda-Extension-Identifier: 00000000-0000-4000-8000-000000000000\r\n\
        Content-Length: 50\r\n\r\n{\"types\":[],\"destination\":{\"URI\":\"http://a:1/bc\"}}\
        GET /2020-01-01/extension/event/next HTTP/1.1\r\n\
        Lambda-Extension-Identifier: 00000000-0000-4000-8000-000000000000\r\n\r\n\
        GET /2018-06-01/runtime/invocation/next HTTP/1.1\r\n\r\n\
        GET /hooks/snapshot HTTP/1.1\r\n\r\n\
        POST /2018-06-01/runtime/invocation/id/response HTTP/1.1\r\n\r\n"
            .into()
    },
    check: |bytes| {
        let (mut client, mut connection) = connect();
        let mut arrivals = Vec::new();
        client.write_all(&bytes[..bytes.len().min(4096)]).expect("it fits the socket");
        connection.read(&mut arrivals);
        let mut api = RuntimeApi::default();
        let mut extensions = Extensions::default();
        let mut hooks = Hooks::default();
        let event = Invocation { request_id: "id".into(), headers: Vec::new(), event: Vec::new() };
        api.queue(event, false);
        hooks.ask_for_snapshot();
        let mut answers = Vec::<ToHost>::new();
        for arrival in arrivals {
            match arrival {
                Arrival::Part { path, content_type, bytes } => {
                    api.pass_on(&path, content_type, bytes);
                }
                Arrival::Request(call) if call.path.starts_with(hooks::PREFIX) => {
                    hooks.handle(call);
                    hooks.advance();
                }
                Arrival::Request(call) if RuntimeApi::serves(&call) => {
                    if let Outcome::Answer(answer) = api.handle(call) {
                        answers.push(answer);
                    }
                }
                Arrival::Request(call) => _ = extensions.handle(call),
            }
            // A subscriber names a port of this machine, to which nothing may be sent.
            extensions.telemetry = telemetry::Telemetry::default();
            api.advance(&mut extensions);
        }
        assert!(answers.len() <= 1, "one event was answered twice");
        !answers.is_empty()
    },
};
