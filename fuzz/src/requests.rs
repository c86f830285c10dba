//! HTTP, as clients, servers in guests and runtime clients speak it.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use quickthaw_daemon::fuzzing;
use quickthaw_functions::Event;
use quickthaw_functions::exchange::{Response, request_of};

use crate::Target;
use crate::http::{Arrival, Connection};

pub const HEAD: Target = Target {
    name: "request-head",
    seed: || {
        b"GET /fn/a:b/c?d=%20&e HTTP/1.1\r\nHost: b.a.fn.localhost:1\r\nConnection: x, upgrade\r\n\
        Authorization: AWS4-HMAC-SHA256 ,Credential=quickthaw/20260101/r/s/aws4_request, \
        SignedHeaders=host;x-amz-date, Signature=00\r\nX-Amz-Date: 20260101T000000Z\r\n\
        X-Amz-Client-Context: eyJhIjoxfQ==\r\ntraceparent: 00-1-2-01\r\n\r\n"
            .into()
    },
    check: fuzzing::request_head,
};

pub const CONFIGURATION: Target = Target {
    name: "configuration",
    seed: || {
        br#"{"Runtime": "nodejs22.x", "Timeout": 3, "Environment": {"Variables": {"A": "b"}},
            "LoggingConfig": {"LogFormat": "JSON"}, "Layers": ["a:1"], "VpcConfig": {"SubnetIds": []}}"#
            .into()
    },
    check: fuzzing::configuration,
};

pub const URL_RESULT: Target = Target {
    name: "url-result",
    seed: || {
        br#"{"statusCode": 200, "headers": {"Connection": ["a"], "a": 1}, "cookies": ["a=b"],
            "body": "AA==", "isBase64Encoded": true}"#
            .into()
    },
    check: fuzzing::url_result,
};

pub const SAMPLE: Target = Target {
    name: "sample-request",
    seed: || {
        br#"{"method": "PUT", "path": "/a?b", "headers": {"a": "b"}, "cookies": ["c"], "body": "d"}"#.into()
    },
    check: |text| {
        let event = Event::read("fuzz", text).map_err(|error| error.to_string());
        let Ok(bytes) = event.and_then(|event| request_of(&event)) else { return false };
        // It is one request, and no more.
        let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").expect("it has a head");
        let head = String::from_utf8_lossy(&bytes[..end]);
        let length = head.split("\r\n").find_map(|line| line.strip_prefix("content-length: "));
        assert_eq!(length.map_or(Ok(0), str::parse), Ok(bytes.len() - end - 4));
        true
    },
};

pub const RESPONSE: Target = Target {
    name: "server-response",
    seed: || {
        b"HTTP/1.1 100 C\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n".into()
    },
    check: |bytes| Response::read(bytes, true).is_ok(),
};

/// The bodies that the agent finds in `bytes` when they arrive `step` at a time.
fn bodies(bytes: &[u8], step: usize) -> Vec<u8> {
    let (mut client, agent) = UnixStream::pair().expect("there are descriptors");
    agent.set_nonblocking(true).expect("it is a socket");
    let (mut connection, mut arrivals) = (Connection::new(OwnedFd::from(agent).into()), Vec::new());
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

pub const RUNTIME_API: Target = Target {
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
