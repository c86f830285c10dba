//! Gives a server an event: as the request that it describes, in Lambda's payload format 2.0.
//!
//! Sample requests and `invoke` take this way. The result has the same format.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method};
use quickthaw_protocol::MAX_PAYLOAD_BYTES;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::relay::Dialer;
use crate::request::{Answer, Event, FunctionError, Request};

/// HTTP's own way to ask a server for nothing. It is a server's rehearsal.
const PING: &[u8] = b"OPTIONS * HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// The type of the error for a 503, which a server may answer while it is starting.
pub(crate) const UNAVAILABLE: &str = "Server.Unavailable";

const MAX_HEAD_BYTES: usize = 64 << 10;

/// Also takes `method` and `path`, which are easier to write, and the names of format 1.0.
#[derive(Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Fields {
    request_context: Value,
    #[serde(alias = "httpMethod")]
    method: Option<String>,
    raw_path: Option<String>,
    path: Option<String>,
    raw_query_string: String,
    headers: Option<BTreeMap<String, String>>,
    cookies: Vec<String>,
    body: Value,
    is_base64_encoded: bool,
}

/// The bytes of the request that `event` describes, or what is wrong with it.
pub fn request_of(event: &Event) -> Result<Vec<u8>, String> {
    let object: Map<_, _> = serde_json::from_slice(event.bytes()).map_err(|_| "it is no object")?;
    let fields = Fields::deserialize(&object).map_err(|error| error.to_string())?;
    if fields == Fields::default() && !object.is_empty() {
        return Err("it has none of `method`, `path`, `headers` and `body`".into());
    }
    let method = fields.method.as_deref().or(fields.request_context["http"]["method"].as_str());
    let method: Method = method.unwrap_or("GET").parse().map_err(|_| "its method is malformed")?;
    let mut target = fields.raw_path.or(fields.path).unwrap_or_else(|| "/".into());
    if !fields.raw_query_string.is_empty() {
        target = format!("{target}?{}", fields.raw_query_string);
    }
    let target = target.parse::<PathAndQuery>().ok().filter(|_| target.starts_with('/'));
    let target = target.ok_or("its path must start with `/`, and be percent-encoded")?;

    let mut headers = BTreeMap::from([("host".to_owned(), "localhost".to_owned())]);
    let body = match fields.body {
        Value::Null => Vec::new(),
        Value::String(text) if fields.is_base64_encoded => {
            BASE64_STANDARD.decode(text).map_err(|_| "its body is not base64")?
        }
        Value::String(text) => text.into_bytes(),
        json => {
            headers.insert("content-type".into(), "application/json".into());
            json.to_string().into_bytes()
        }
    };
    let given = fields.headers.unwrap_or_default().into_iter();
    headers.extend(given.map(|(name, value)| (name.to_ascii_lowercase(), value)));
    headers
        .extend((!fields.cookies.is_empty()).then(|| ("cookie".into(), fields.cookies.join("; "))));
    for framing in ["content-length", "expect", "transfer-encoding", "upgrade"] {
        headers.remove(framing);
    }
    if !body.is_empty() || !method.is_safe() {
        headers.insert("content-length".into(), body.len().to_string());
    }
    let mut head = format!("{method} {target} HTTP/1.1\r\n");
    for (name, value) in headers {
        if name.parse::<HeaderName>().is_err() || HeaderValue::from_bytes(value.as_bytes()).is_err()
        {
            return Err(format!("its header {:?} is malformed", format!("{name:.64}")));
        }
        head.extend([&name, ": ", &value, "\r\n"]);
    }
    Ok([head.as_bytes(), b"\r\n", &body].concat())
}

/// A status from 500 up is the function's error.
pub(crate) fn exchange(dialer: &Dialer, request: &Request, timeout: Duration) -> Answer {
    let invalid = |cause| {
        FunctionError::recoverable(
            "Request.Invalid",
            format!("the event is no HTTP request: {cause}"),
        )
    };
    let bytes = match request.is_rehearsal {
        true => PING.to_vec(),
        false => request_of(&request.event).map_err(invalid)?,
    };
    let deadline = Instant::now() + timeout;
    let response = dialer.connect().and_then(|socket| {
        let mut stream = Timed { socket, deadline };
        stream.write_all(&bytes)?;
        let has_body = !request.is_rehearsal && !bytes.starts_with(b"HEAD ");
        Response::read(stream, has_body)
    });
    match response {
        Ok(Response { status: 503, .. }) => {
            Err(FunctionError::recoverable(UNAVAILABLE, "it answered 503"))
        }
        Ok(_) if request.is_rehearsal => Ok(Vec::new()),
        Ok(Response { status: status @ 500.., body, .. }) => {
            let message = format!("it answered {status}: {:.1000}", String::from_utf8_lossy(&body));
            Err(FunctionError::recoverable("Server.Error", message))
        }
        Ok(response) => Some(response.into_result())
            .filter(|result| result.len() <= MAX_PAYLOAD_BYTES)
            .ok_or_else(FunctionError::too_large),
        Err(_) if Instant::now() >= deadline => Err(FunctionError::timeout(timeout, "")),
        Err(error) => match dialer.await_failure() {
            Some(failure) => Err(failure.clone()),
            // Some servers hang up on a request that they do not know.
            None if request.is_rehearsal => Ok(Vec::new()),
            None => Err(FunctionError::recoverable(
                "Server.Error",
                format!("its answer is unusable: {error}"),
            )),
        },
    }
}

/// Fails once the deadline has passed.
struct Timed {
    socket: UnixStream,
    deadline: Instant,
}

impl Timed {
    fn left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.checked_duration_since(Instant::now());
        // The kernel may round a timeout down.
        left.map(|left| Some(left + Duration::from_millis(20)))
            .ok_or(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.left()?)?;
        self.socket.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.left()?)?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What a server has answered.
#[derive(Debug, Default)]
pub struct Response {
    status: u16,
    /// Repeated ones are joined by commas.
    headers: BTreeMap<String, String>,
    cookies: Vec<String>,
    body: Vec<u8>,
}

impl Response {
    /// Reads a little more than the largest result at most.
    pub fn read(source: impl Read, has_body: bool) -> io::Result<Self> {
        let mut source = BufReader::new(source.take((MAX_PAYLOAD_BYTES + (1 << 20)) as u64));
        let mut response = Self::default();
        while response.status < 200 {
            response = Self::read_head(&mut source)?;
        }
        let is_chunked = response.headers.remove("transfer-encoding").is_some();
        let length = response.headers.get("content-length").map(|text| text.parse::<u64>());
        let cut_short = || io::Error::other("it ends before its body does");
        let body = &mut response.body;
        match length.transpose().map_err(io::Error::other)? {
            _ if !has_body || [204, 304].contains(&response.status) => {}
            _ if is_chunked => {
                let mut chunks = chunked_transfer::Decoder::new(source);
                chunks.read_to_end(body)?;
                if chunks.remaining_chunks_size().is_some() && body.len() <= MAX_PAYLOAD_BYTES {
                    return Err(cut_short());
                }
            }
            None => drop(source.read_to_end(body)?),
            Some(length) => {
                let count = source.take(length).read_to_end(body)?;
                if (count as u64) < length && count <= MAX_PAYLOAD_BYTES {
                    return Err(cut_short());
                }
            }
        }
        Ok(response)
    }

    fn read_head(source: &mut impl BufRead) -> io::Result<Self> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\n\r\n") && !bytes.ends_with(b"\n\n") {
            let room = MAX_HEAD_BYTES - bytes.len();
            if source.take(room as u64).read_until(b'\n', &mut bytes)? == 0 {
                return Err(io::Error::other("it has no complete head"));
            }
        }
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut head = httparse::Response::new(&mut fields);
        head.parse(&bytes).map_err(io::Error::other)?;
        let mut response = Self { status: head.code.unwrap_or(0), ..Self::default() };
        for field in head.headers.iter() {
            let value = String::from_utf8_lossy(field.value).into_owned();
            match field.name.to_ascii_lowercase() {
                name if name == "set-cookie" => response.cookies.push(value),
                name => {
                    let entry = response.headers.entry(name);
                    entry.and_modify(|all| all.extend([",", &value])).or_insert(value);
                }
            }
        }
        Ok(response)
    }

    fn into_result(self) -> Vec<u8> {
        let Self { status, headers, cookies, body } = self;
        let (body, is_encoded) = match String::from_utf8(body) {
            Ok(text) => (text, false),
            Err(error) => (BASE64_STANDARD.encode(error.as_bytes()), true),
        };
        let result = json!({
            "statusCode": status,
            "headers": headers,
            "cookies": cookies,
            "body": body,
            "isBase64Encoded": is_encoded,
        });
        result.to_string().into_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(event: &str) -> Result<String, String> {
        let event = Event::read("e", event.as_bytes()).unwrap();
        request_of(&event).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn short_events_and_those_of_a_url_describe_requests() {
        assert_eq!(request("{}").unwrap(), "GET / HTTP/1.1\r\nhost: localhost\r\n\r\n");
        let posted = "POST /a?b HTTP/1.1\r\ncontent-length: 2\r\ncontent-type: application/json\r\n\
            host: localhost\r\n\r\n[]";
        assert_eq!(request(r#"{"method": "POST", "path": "/a?b", "body": []}"#).unwrap(), posted);
        let of_url = r#"{"requestContext": {"http": {"method": "POST"}}, "rawPath": "/a",
            "rawQueryString": "b", "body": "W10=", "isBase64Encoded": true,
            "headers": {"Content-Type": "application/json", "content-length": "9"}}"#;
        assert_eq!(request(of_url).unwrap(), posted);
    }

    #[test]
    fn no_event_writes_a_line_of_its_own() {
        for event in [
            r#"{"path": "/ HTTP/1.1\r\nA: b"}"#,
            r#"{"method": "GET /"}"#,
            r#"{"headers": {"a": "b\r\nc: d"}}"#,
            r#"{"cookies": ["\n"]}"#,
            r#"{"url": "/"}"#,
            "[]",
        ] {
            assert!(request(event).is_err(), "{event}");
        }
    }

    #[test]
    fn a_response_is_whole_or_an_error() {
        let body = |wire: &str| Response::read(wire.as_bytes(), true).ok().map(|it| it.body);
        for wire in [
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi there",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n0\r\n\r\n",
            "HTTP/1.0 200 OK\r\n\r\nhi",
        ] {
            assert_eq!(body(wire).unwrap(), b"hi");
        }
        for wire in [
            "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nhi",
            "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nhi",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n9\r\nhi",
            "SSH-2.0\r\n\r\n",
            "",
        ] {
            assert_eq!(body(wire), None, "{wire}");
        }
    }
}
