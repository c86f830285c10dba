//! Lambda's payload format 2.0: a request as an event, and a result as a response.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::SystemTime;

use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Response, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_functions::{Event, MAX_PAYLOAD_BYTES};
use quickthaw_sys::unix_time;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::hops;
use crate::call::Call;
use crate::failure::{Failure, Outcome};
use crate::gate::Class;
use crate::socket::MAX_HEAD_BYTES;

fn joined<'a>(
    pairs: impl Iterator<Item = (impl Into<String>, Cow<'a, str>)>,
) -> BTreeMap<String, String> {
    let mut all = BTreeMap::<String, String>::new();
    for (name, value) in pairs {
        all.entry(name.into()).and_modify(|all| all.extend([",", &value])).or_insert(value.into());
    }
    all
}

fn is_text(content_type: &str) -> bool {
    let kind = content_type.split(';').next().unwrap_or("").trim().to_ascii_lowercase();
    kind.starts_with("text/") || ["json", "xml", "javascript"].iter().any(|end| kind.ends_with(end))
}

pub fn event(call: &Call, head: &Parts, body: &[u8], caller: IpAddr) -> Outcome<Event> {
    let text = |value| String::from_utf8_lossy(HeaderValue::as_bytes(value));
    let mut headers = joined(head.headers.iter().map(|(name, value)| (name.as_str(), text(value))));
    let cookies: Vec<_> = head.headers.get_all(header::COOKIE).iter().map(text).collect();
    let cookies = cookies.iter().flat_map(|line| line.split(';')).map(str::trim);
    let cookies: Vec<_> = cookies.filter(|cookie| !cookie.is_empty()).collect();
    headers.entry("cookie".into()).and_modify(|line| *line = cookies.join("; "));
    let field = |name| headers.get(name).map_or("", String::as_str);
    let query = head.uri.query().unwrap_or("");
    let now = unix_time();
    // From "Thu, 12 Mar 2020 19:03:58 GMT".
    let date = httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + now);
    let mut event = json!({
        "version": "2.0",
        "routeKey": "$default",
        "rawPath": head.uri.path(),
        "rawQueryString": query,
        "headers": headers,
        "requestContext": {
            "accountId": if call.class == Class::Anonymous { "anonymous" } else { "000000000000" },
            "apiId": call.version.name(),
            "domainName": field("host"),
            "domainPrefix": field("host").split(['.', ':']).next(),
            "http": {
                "method": head.method.as_str(),
                "path": percent_encoding::percent_decode_str(head.uri.path()).decode_utf8_lossy(),
                "protocol": format!("{:?}", head.version),
                "sourceIp": caller,
                "userAgent": field("user-agent"),
            },
            "requestId": call.request.id,
            "routeKey": "$default",
            "stage": "$default",
            "time": format!("{}:{} +0000", date[5..16].replace(' ', "/"), &date[17..25]),
            "timeEpoch": now.as_millis(),
        },
        "isBase64Encoded": false,
    });
    if !cookies.is_empty() {
        event["cookies"] = json!(cookies);
    }
    if !query.is_empty() {
        event["queryStringParameters"] = json!(joined(form_urlencoded::parse(query.as_bytes())));
    }
    match str::from_utf8(body) {
        Ok("") => {}
        Ok(text) if is_text(field("content-type")) => event["body"] = text.into(),
        _ => {
            event["body"] = BASE64_STANDARD.encode(body).into();
            event["isBase64Encoded"] = true.into();
        }
    }
    let event = serde_json::to_vec(&event).map_err(Failure::internal)?;
    Event::read("the event", &event[..])
        .map_err(|_| Failure::too_large("the request as an event", MAX_PAYLOAD_BYTES))
}

/// Each is parsed only once its size is known, since parsed values take far more memory.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Fields<'a> {
    #[serde(borrow)]
    status_code: Option<&'a RawValue>,
    headers: Option<&'a RawValue>,
    cookies: Option<&'a RawValue>,
    body: Option<&'a RawValue>,
    is_base64_encoded: Option<&'a RawValue>,
}

fn parse(bytes: &[u8]) -> Option<Fields<'_>> {
    // Serde would take an array for a struct too.
    serde_json::from_slice(bytes).ok().filter(|_| bytes.trim_ascii_start().starts_with(b"{"))
}

fn unusable(cause: impl std::fmt::Display) -> Failure {
    Failure::bad_gateway(format!("the function's result is no response: {cause}"))
}

fn small<T: DeserializeOwned + Default>(name: &str, field: Option<&RawValue>) -> Outcome<T> {
    match field.map(RawValue::get) {
        None => Ok(T::default()),
        Some(text) if text.len() > MAX_HEAD_BYTES => {
            Err(unusable(format!("`{name}` is over {MAX_HEAD_BYTES} bytes")))
        }
        Some(text) => {
            serde_json::from_str(text).map_err(|_| unusable(format!("`{name}` has the wrong type")))
        }
    }
}

fn head(fields: &Fields<'_>, content_type: &'static str) -> Outcome<Response<()>> {
    let plain = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let mut response = Response::new(());
    if fields.status_code.is_some() {
        let status = plain(small("statusCode", fields.status_code)?).parse::<StatusCode>().ok();
        let status = status.filter(|status| (200..600).contains(&status.as_u16()));
        *response.status_mut() =
            status.ok_or_else(|| unusable("`statusCode` is not from 200 to 599"))?;
    }
    let given: BTreeMap<String, Value> = small("headers", fields.headers)?;
    let given =
        given.into_iter().filter(|(_, value)| !value.is_null()).flat_map(|(name, value)| {
            let values = if let Value::Array(values) = value { values } else { vec![value] };
            values.into_iter().map(move |value| (name.clone(), plain(value)))
        });
    let cookies: Vec<String> = small("cookies", fields.cookies)?;
    let headers = response.headers_mut();
    for (name, value) in given.chain(cookies.into_iter().map(|it| ("set-cookie".into(), it))) {
        let header =
            HeaderName::try_from(&name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let malformed = || unusable(format!("the header {:?} is malformed", format!("{name:.64}")));
        let (key, value) = header.ok_or_else(malformed)?;
        headers.try_append(key, value).map_err(unusable)?;
    }
    hops::strip(headers);
    headers.remove(header::CONTENT_LENGTH);
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
    Ok(response)
}

/// A result without a `statusCode` is itself the body. As on Lambda, a string loses its quotes.
pub fn response(result: Vec<u8>) -> Outcome<Response<Vec<u8>>> {
    const JSON: &str = "application/json";
    let Some(fields) = parse(&result).filter(|fields| fields.status_code.is_some()) else {
        let body = serde_json::from_slice(&result).map_or(result, String::into_bytes);
        return Ok(head(&Fields::default(), JSON)?.map(|()| body));
    };
    let body = fields.body.map_or("\"\"", RawValue::get);
    let body = match serde_json::from_str::<String>(body) {
        Ok(text) if small("isBase64Encoded", fields.is_base64_encoded)? => BASE64_STANDARD
            .decode(text.replace(['\r', '\n'], ""))
            .map_err(|_| unusable("`body` is not base64"))?,
        Ok(text) => text.into_bytes(),
        Err(_) => body.into(),
    };
    Ok(head(&fields, JSON)?.map(|()| body))
}

/// The start of a streamed result.
#[derive(Debug, Default)]
pub struct Prelude(Vec<u8>);

impl Prelude {
    /// A stream of this type starts with the response's head in JSON, and then eight NULs.
    pub const CONTENT_TYPE: &str = "application/vnd.awslambda.http-integration-response";
    const END: [u8; 8] = [0; 8];

    /// Returns the head and the first bytes of the body, once the head is whole.
    pub fn push(
        &mut self,
        content_type: &str,
        bytes: Vec<u8>,
    ) -> Outcome<Option<Response<Vec<u8>>>> {
        const BINARY: &str = "application/octet-stream";
        if content_type != Self::CONTENT_TYPE {
            let mut response = head(&Fields::default(), BINARY)?;
            let given = HeaderValue::try_from(content_type).ok().filter(|value| !value.is_empty());
            response.headers_mut().extend(given.map(|value| (header::CONTENT_TYPE, value)));
            return Ok(Some(response.map(|()| bytes)));
        }
        let searched = self.0.len().saturating_sub(Self::END.len());
        self.0.extend(bytes);
        match self.0[searched..].windows(Self::END.len()).position(|it| it == Self::END) {
            Some(offset) => {
                let (json, rest) = self.0.split_at(searched + offset);
                let fields =
                    parse(json).ok_or_else(|| unusable("its prelude is no JSON object"))?;
                Ok(Some(head(&fields, BINARY)?.map(|()| rest[Self::END.len()..].to_vec())))
            }
            None if self.0.len() > MAX_HEAD_BYTES => Err(Self::unfinished()),
            None => Ok(None),
        }
    }

    pub fn has_begun(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn unfinished() -> Failure {
        unusable("its prelude has no end")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(response: &Response<Vec<u8>>) -> String {
        format!(
            "{} {:?} {}",
            response.status().as_u16(),
            response.headers(),
            response.body().escape_ascii()
        )
    }

    #[test]
    fn a_result_describes_a_response_or_is_its_body() {
        let of = |result: &str| shown(&response(result.into()).unwrap());
        assert_eq!(of("[404]"), r#"200 {"content-type": "application/json"} [404]"#);
        assert_eq!(of(r#""h\u0069""#), r#"200 {"content-type": "application/json"} hi"#);
        let described = r#"{"statusCode": "201", "cookies": ["a=1", "b=2"], "body": "/wA=", "isBase64Encoded": true,
            "headers": {"Content-Type": "a/b", "Content-Length": 9, "Connection": "x", "x": "1"}}"#;
        let lines = of(described);
        for part in [
            "201 ",
            r#""content-type": "a/b""#,
            r#""set-cookie": "a=1", "set-cookie": "b=2""#,
            r"\xff\x00",
        ] {
            assert!(lines.contains(part), "{lines}");
        }
        assert_eq!(response(described.into()).unwrap().headers().len(), 3);
    }

    #[test]
    fn a_result_cannot_write_a_line_of_its_own() {
        for (fields, cause) in [
            (r#""statusCode": 101"#, "statusCode"),
            (r#""statusCode": 200, "headers": {"a": "b\r\nc: d"}"#, "\"a\""),
            (r#""statusCode": 200, "cookies": ["\n"]"#, "set-cookie"),
            (r#""statusCode": 200, "headers": []"#, "headers"),
            (r#""statusCode": 200, "body": "!", "isBase64Encoded": true"#, "base64"),
        ] {
            let failure = response(format!("{{{fields}}}").into()).unwrap_err();
            assert!(failure.message.contains(cause), "{failure}");
        }
    }

    #[test]
    fn a_prelude_may_be_cut_anywhere() {
        let stream = b"{\"statusCode\": 202}\0\0\0\0\0\0\0\0\0!";
        for cut in 0..stream.len() - 2 {
            let mut prelude = Prelude::default();
            assert!(prelude.push(Prelude::CONTENT_TYPE, stream[..cut].into()).unwrap().is_none());
            let response =
                prelude.push(Prelude::CONTENT_TYPE, stream[cut..].into()).unwrap().unwrap();
            assert_eq!((response.status().as_u16(), &response.body()[..]), (202, &b"\0!"[..]));
        }
    }
}
