//! HTTP, as clients and servers in guests speak it.

use quickthaw_daemon::fuzzing;
use quickthaw_functions::Event;
use quickthaw_functions::exchange::{Response, request_of};

use crate::Target;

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
